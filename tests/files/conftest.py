import itertools

import pytest

from eci_stream.engine.events import FORECAST
from eci_stream.engine.times import format_time
from eci_stream.files.options import FileOptions
from eci_stream.files.reader import read_events


class Read:
    """What the reader made of a file, in forms that are easy to compare."""

    def __init__(self, events, notices):
        self.events = [(*event[:6], *(None if bound != bound else bound for bound in event[6:8])) for event in events]
        self.notices = notices
        by_time = sorted(events, key=lambda event: event[3])
        self.forecasts = [(format_time(event[3]), event[4]) for event in by_time if event[1] == FORECAST]
        self.actuals = [(format_time(event[3]), event[4]) for event in by_time if event[1] != FORECAST]
        self.times = [time for time, _ in self.forecasts]
        self.values = [value for _, value in self.forecasts]
        self.series = {event[2] for event in events}


@pytest.fixture
def save(tmp_path):
    numbers = itertools.count()

    def save(content):
        path = tmp_path / f"file{next(numbers)}"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return save


@pytest.fixture
def read(save, caplog):
    """Reads text, bytes or a path."""

    def read(content, **options):
        caplog.clear()
        if isinstance(options.get("time_col"), str):
            options["time_col"] = (options["time_col"],)
        events = read_events(save(content) if isinstance(content, str | bytes) else content, FileOptions(**options))
        return Read(events, "\n".join(caplog.messages))

    return read
