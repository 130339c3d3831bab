"""Reading blocks of lines and whole columns gives what reading a row and a cell at a time does."""

import random as randoms
from datetime import UTC, datetime, timedelta
from unittest import mock
from zoneinfo import ZoneInfo

import pytest

from eci_stream import InputError
from eci_stream.files import grids, iso, numbers, table

BERLIN = ZoneInfo("Europe/Berlin")
SPELLINGS = [
    lambda time: f"{time:%Y-%m-%dT%H:%M:%SZ}",
    lambda time: str(time.astimezone(ZoneInfo("America/St_Johns"))),
    lambda time: (time + timedelta(microseconds=time.hour % 3 * 123_456)).astimezone(BERLIN).isoformat(),
    lambda time: f"{time.astimezone(BERLIN):%Y-%m-%d %H:%M}",
    lambda time: f"{time:%Y-%m-%d %H:%M}-{time + timedelta(hours=1):%H:%M}",
    lambda time: f"{time:%Y-%m-%d}",
    lambda time: f"{time.timestamp() * 1000:.0f}",
]
ODD_CELLS = [
    *("", " ", "x", "NA", "-", "1e999", "inf", " 5", "5 ", "1_0", "-0", "1.060", "\u00a0", "\0", "\ufeff1", "é" * 100),
    *('"', '"a""b"', '"a\nb"', '"1,5"', ' "7"', "1\r", "1\n", "2025-02-29T00:00:00Z", "2025-01-01T24:00:00Z"),
]


def any_file(random):
    delimiter, spell, digits = random.choice(",,;\t"), random.choice(SPELLINGS), random.choice([0, 2, 3, 15])
    mark, quote = random.choice(".," if delimiter == ";" else "."), random.choice(["", "", '"'])
    start = random.choice([datetime(2025, 10, 24, tzinfo=UTC), datetime(2024, 2, 28, tzinfo=UTC)])
    rows = [["series", "time", "issued_at", "forecast", "actual", "note"]]
    for hour in range(60):
        times = [spell(start + timedelta(hours=hour - lead)) for lead in (0, 5)]
        values = [f"{random.gauss(0, 90):.{digits}f}".replace(".", mark) for _ in range(2)]
        rows.append([random.choice(["a", "né b"]), *times, values[0], random.choice([values[1]] * 5 + [""]), "ok"])
    rows = [[quote + cell + quote for cell in cells] for cells in rows]
    for _ in range(random.choice([0, 1, 2])):
        random.choice(rows[1:])[random.randrange(6)] = random.choice(ODD_CELLS)
    if random.random() < 0.3:
        odd = [
            [],
            rows[0],
            ["Total", "", "", "5", "6", ""],
            ["time", "wind", "sun", "rain", "fog", "snow"],
            rows[1][:4],
        ]
        rows.insert(random.randrange(1, 62), random.choice(odd))
    end, gap = random.choice(["\n", "\r\n"]), random.choice(["", "", " "])
    return end.join((delimiter + gap).join(cells) for cells in rows) + random.choice([end, ""])


def test_the_quick_ways_change_no_event_notice_or_error(read, save, monkeypatch):
    def outcome(path):
        try:
            found = read(path, tz="Europe/Berlin")
        except InputError as error:
            return str(error)
        return repr(found.events), found.notices

    monkeypatch.setattr(grids, "_BLOCK_BYTES", 400)
    monkeypatch.setattr(table, "_SAMPLE_ROWS", 11)
    monkeypatch.setattr(iso, "_CHUNK", 25)
    paths = [save(any_file(randoms.Random(seed))) for seed in range(200)]
    with mock.patch.object(table, "start_with_digits", wraps=table.start_with_digits) as split:
        quick = list(map(outcome, paths))
    assert split.call_count > 1000 and 100 < sum(isinstance(one, tuple) for one in quick) < 200
    for module, name in ((table, "split_block"), (iso, "read_times"), (numbers, "_bare")):
        monkeypatch.setattr(module, name, lambda *_: None)
    assert quick == list(map(outcome, paths))


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r"])
def test_an_error_far_into_a_file_has_its_line(read, end):
    rows = [f"{1_767_225_600_000 + row},1.5,{'oops' if row == 29_000 else 2}" for row in range(30_000)]
    with pytest.raises(InputError, match="line 29002: 'oops'"):
        read(end.join(["time,forecast,actual", *rows]))
