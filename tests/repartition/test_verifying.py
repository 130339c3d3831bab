"""What `eci verify`, retention and eci.health make of a move."""

from contextlib import ExitStack
from datetime import UTC, datetime, timedelta

import orjson
import pytest

from eci_stream.audit import moves, retention
from eci_stream.audit.crossing import Crossing
from eci_stream.audit.health_rows import HealthFollower
from eci_stream.audit.positions import Extent, Source, move_to
from eci_stream.engine.core import Engine
from eci_stream.engine.snapshot import dump_series, load_series
from eci_stream.kafka.partitioning import home_partition
from eci_stream.settings import Settings
from tests.audit.filling import POLICY, Filler, hourly_events
from tests.audit.test_verify import accept_gap, check, prune
from tests.repairs.test_erasing import against, seal

NAMES = ["a", "b", "c", "d"]


@pytest.fixture
def move(database_url, monkeypatch):
    """Moves one partition's series to two, which go on. `forge` gives other states than those that were reached."""
    monkeypatch.setattr(moves, "_BYTES_PER_ENTRY", 1000)  # less than a snapshot
    with ExitStack() as stack:
        fillers = [stack.enter_context(Filler(database_url, partition=number)) for number in (0, 1)]

        def move(forge=None, before_it=lambda filler: None):
            fillers[0].apply(hourly_events(NAMES, 50), batch=100)
            before_it(fillers[0])
            engine, made = forge or fillers[0].publisher.engine, moves.Move(1, 1, 2, [4], [0], [0])
            Crossing(fillers[0].database, "eci").begin_histories(made)
            for filler in fillers:
                names = [name for name in NAMES if home_partition(name, 2) == filler.partition]
                snapshots = [dump_series(engine, name) for name in names]
                entries = [moves.announcement(made, 5, POLICY), *moves.snapshot_entries(made, 6, snapshots)]
                filler.write(journal=[(b"1", entry) for entry in entries])
                publisher = filler.publisher
                publisher.engine, publisher._sequence, publisher._journaled_policy = (
                    Engine(POLICY),
                    5 + len(entries),
                    POLICY,
                )
                for snapshot in snapshots:
                    load_series(publisher.engine, snapshot)
                filler.apply(hourly_events(names, 10, first=50))
            return fillers

        yield move


def expire_what_came_before(filler):
    filler.sql("UPDATE eci_private.histories SET closed_at = closed_at - interval '2 days'")
    while retention.prune_step(filler.database, filler.app, 0, timedelta(days=1)):
        pass


def test_a_moved_state_is_proved_and_not_trusted(move):
    other = Engine(POLICY)
    other.apply(hourly_events(NAMES, 50, seed=2))
    first, _ = move(forge=other)
    assert [(problem.kind, problem.partition) for problem in check(first).problems] == [("altered", 0), ("altered", 1)]


@pytest.mark.parametrize(
    ("statement", "words"),
    [
        ("UPDATE eci_private.histories SET entries = 3 WHERE history = 1", "whose journal ends at batch 3"),
        ("DELETE FROM eci_private.moves", "not on record"),
    ],
)
def test_it_cannot_be_cut_off_from_the_journal_before_it(move, statement, words):
    first, _ = move()
    assert check(first).problems == []
    first.sql(statement)
    assert [words in problem.message for problem in check(first).problems] == [True, True]


def test_retention_takes_the_history_before_the_move_and_then_the_moved_state_an_entry_at_a_time(move):
    first, second = move(before_it=lambda filler: prune(filler, 2))
    verdict = check(first)
    assert (verdict.problems, verdict.rows, verdict.trusted_series) == ([], 200 + 80, 0)
    sealed = seal(first)
    expire_what_came_before(first)
    verdict = check(first)
    assert (verdict.problems, verdict.rows, verdict.trusted_series) == ([], 80, len(NAMES))
    assert against(first, sealed, retention_days=0.001) == []
    assert [kind for kind, _ in against(first, sealed, retention_days=30)] == ["cut"]
    assert second.offsets["journal"] > 4
    for entries in range(1, second.offsets["journal"]):
        prune(second, entries)
        verdict = check(first)
        assert (verdict.problems, verdict.rows) == ([], 80)


def test_after_a_gap_the_moved_state_is_trusted_and_said_to_be(move):
    first, _ = move(before_it=accept_gap)
    verdict = check(first)
    assert (verdict.problems, verdict.gaps, verdict.trusted_series) == ([], 1, len(NAMES))


@pytest.mark.parametrize("state", ["broken", None])
def test_a_change_of_health_from_before_the_move_does_not_replace_a_later_one(move, state):
    fillers = move()
    follower = HealthFollower(Settings(), fillers[0].database)
    for filler, day, said in ((fillers[1], 2, state), (fillers[0], 1, "ok")):
        with filler.database.begin() as connection:
            move_to(connection, "eci", Source("health", filler.partition), Extent("health", "id", 0, 0), 0)
        change = {"v": 1, "id": "0" * 32, "series": "a", "state": said, "previous": None, "detail": ""}
        filler.offsets["health"] = 0
        follower._store(
            filler.slices(health=[(b"a", orjson.dumps(change | {"since": datetime(2026, 1, day, tzinfo=UTC)}))])
        )
    assert fillers[0].sql("SELECT state FROM eci.health") == [{"state": state}] * bool(state)
