import itertools

import pytest
from msgspec.structs import astuple

from eci_stream.engine.events import FORECAST
from eci_stream.engine.times import format_time
from eci_stream.files.options import FileOptions
from eci_stream.files.reader import read_events


class Read:
    """What the reader made of a file, in forms that are easy to compare."""

    def __init__(self, events, notices):
        self.events = [tuple(None if field != field else field for field in astuple(event)[:8]) for event in events]
        self.notices = notices
        by_time = sorted(events, key=lambda event: event.time)
        self.forecasts = [(format_time(event.time), event.value) for event in by_time if event.kind == FORECAST]
        self.actuals = [(format_time(event.time), event.value) for event in by_time if event.kind != FORECAST]
        self.times = [time for time, _ in self.forecasts]
        self.values = [value for _, value in self.forecasts]
        self.series = {event.series for event in events}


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
