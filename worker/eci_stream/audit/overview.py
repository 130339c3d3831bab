"""Every track's light, kept up to date without reading every outcome each time."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping
from operator import itemgetter
from typing import Any, Final, NamedTuple

import numpy as np
from numpy.typing import NDArray
from sqlalchemy import Connection

from eci_stream import miss_statistics
from eci_stream.audit.database import fetch_many
from eci_stream.audit.intervals import Track
from eci_stream.audit.lines import severity
from eci_stream.audit.report import Assessment, assess
from eci_stream.audit.selection import Selection, count_revisions, require_views
from eci_stream.miss_statistics import LIGHTS, Light
from eci_stream.scores import revision_matters

_ROWS_PER_CALL = 300_000
_ROWS_WORTH_A_TRACK: Final = 200
_ROWS_WORTH_LISTING_A_TRACK: Final = 3
_WORST_SERIES: Final = 50
_GROWTH: Final = 0.02
_STALE_SECONDS: Final = 300
_NEVER: Final = -1e300

_COLUMNS: Final = (
    *("series", "horizon", "level", "n", "misses", "warming", "unlabelled", "coverage"),
    *("mean_width", "winkler", "misses_below", "misses_above", "unbounded", "last_time"),
)
_COVERAGE: Final = f"SELECT {', '.join(_COLUMNS)} FROM eci.coverage WHERE app = %s"
_track_of: Final = itemgetter(0, 1, 2)

Row = dict[str, Any]


class Reading(NamedTuple):
    """What a track's outcomes showed when they were last read."""

    at: float
    n: int
    revisions: int
    """Of the whole series."""
    effective_n: float
    light: Light | None
    failing_lead: str | None
    revised_coverage: float | None


class Overview:
    """`eci.coverage` with the report's `light`, `failing_lead` and `revised_coverage`.

    It is held in columns, because a page shows a few of very many rows. Iterating gives the worst first.
    """

    def __init__(self, stored: list[tuple[Any, ...]]) -> None:
        self._stored = stored
        self._readings: dict[int, Reading] = {}
        self.series: list[str] = self._column("series")
        self._levels, self._n, misses = (np.array(self._column(name), float) for name in ("level", "n", "misses"))
        self._plain = np.where(self._n > 0, miss_statistics.basel_severities(self._n, misses, self._levels), -1)
        self.severities: NDArray[np.int64] = self._plain.copy()
        self._coverage = (self._n - misses) / np.maximum(self._n, 1)

    def __iter__(self) -> Iterator[Row]:
        return map(self.row, self.worst_first().tolist())

    @property
    def unchecked(self) -> int:
        return int(np.count_nonzero(self._n)) - sum(1 for place in self._readings if self._n[place])

    def worst_first(self) -> NDArray[np.intp]:
        """The places of the rows."""
        places = list(range(len(self.series)))
        for names in ([horizon or "" for horizon in self._column("horizon")], self.series):
            places.sort(key=names.__getitem__)
        by_name = np.array(places, np.intp)
        misses_per_allowed = np.where(self.severities >= 0, (1 - self._coverage) / (1 - self._levels), 0)
        return by_name[np.lexsort((-misses_per_allowed[by_name], -self.severities[by_name]))]

    def row(self, place: int) -> Row:
        row, reading = dict(zip(_COLUMNS, self._stored[place], strict=True)), self._readings.get(place)
        row |= {"checked": bool(reading or not row["n"]), "failing_lead": None, "revised_coverage": row["coverage"]}
        row["light"] = LIGHTS[self._plain[place]] if row["n"] else None
        if reading and reading.n and row["n"]:
            if reading.revised_coverage is not None:
                row |= {"light": reading.light, "revised_coverage": reading.revised_coverage}
            elif row["light"] != "green":
                size = reading.effective_n * (row["n"] / reading.n)
                row["light"] = miss_statistics.traffic_light(row["n"], row["misses"], row["level"], size)
            if reading.failing_lead and severity(reading.light) >= severity(row["light"]):
                row |= {"light": reading.light, "failing_lead": reading.failing_lead}
        row["revision_matters"] = revision_matters(row["level"], row["coverage"], row["revised_coverage"])
        return row

    def add_readings(self, known: Mapping[Track, Reading]) -> None:
        found = enumerate(map(known.get, map(_track_of, self._stored)))
        self._readings = {place: reading for place, reading in found if reading}
        for place, reading in self._readings.items():
            if self._plain[place] > 0 or reading.failing_lead or reading.revised_coverage is not None:
                row = self.row(place)
                self.severities[place], self._coverage[place] = severity(row["light"]), row["revised_coverage"] or 0

    def series_to_read(self, revisions: Mapping[str, int], known: Mapping[Track, Reading]) -> list[str]:
        """Those with too many misses, and then the least recently read, while there is room."""
        is_urgent, read_at = self._due(revisions, known)
        sizes = self._n + np.add(self._column("warming"), self._column("unlabelled")) + _ROWS_WORTH_A_TRACK
        room = float(_ROWS_PER_CALL)
        urgent = np.flatnonzero(is_urgent)
        if not known:  # somebody waits for the first answer, and listing many tracks has taken its time
            room = max(room - _ROWS_WORTH_LISTING_A_TRACK * len(sizes), 1)
            urgent = urgent[np.lexsort((self._coverage[urgent] - self._levels[urgent], -self._plain[urgent]))]
            urgent = urgent[: max(_WORST_SERIES, int(np.searchsorted(np.cumsum(sizes[urgent]), room)))]
        chosen = dict.fromkeys(map(self.series.__getitem__, urgent.tolist()))
        others = np.flatnonzero(np.isfinite(read_at) & ~is_urgent)
        tracks = Counter(self.series)  # a series is read whole
        is_unrevised = np.array([self.series[place] not in revisions for place in others.tolist()])
        for place in others[np.lexsort((is_unrevised, read_at[others]))].tolist():
            if room <= 0:
                break
            room -= sizes[place] * tracks[self.series[place]] if self.series[place] not in chosen else 0
            chosen[self.series[place]] = None
        return list(chosen)

    def _due(
        self, revisions: Mapping[str, int], known: Mapping[Track, Reading]
    ) -> tuple[NDArray[np.bool_], NDArray[np.float64]]:
        """Whether each track must be read at once; and when it was last read, or infinity if it need not be."""
        now, has_grown = time.monotonic(), self._n > 0
        read_at = np.where(has_grown, _NEVER, np.inf)
        for place, stored in enumerate(self._stored if known else ()):
            if reading := known.get(_track_of(stored)):
                change = max(abs(stored[3] - reading.n), abs(revisions.get(stored[0], 0) - reading.revisions))
                has_grown[place] = grown = change > _GROWTH * reading.n
                is_stale = change > 0 and now - reading.at > _STALE_SECONDS
                read_at[place] = reading.at if grown or is_stale else np.inf
        return has_grown & (self._plain > 0), read_at

    def _column(self, name: str) -> list[Any]:
        return list(map(itemgetter(_COLUMNS.index(name)), self._stored))


def overview(connection: Connection, app: str, remembered: dict[Track, Reading] | None = None) -> Overview:
    """Only a track's outcomes show how its misses cluster, how each lead did and what corrections changed.

    They are read a limited number at a time, so a caller asks again and again with the same `remembered`. Until then a
    row is not `checked`, and has the light of its plain counts. All tracks with too many misses are read by the second
    call, and the worst of them by the first.
    """
    require_views(connection)
    stored = fetch_many(connection, _COVERAGE, app)
    listed, revisions = Overview(stored), count_revisions(connection, app)
    known = {} if remembered is None else remembered
    for track in known.keys() - map(_track_of, stored if known else ()):
        del known[track]
    for assessment in assess(connection, Selection(app), listed.series_to_read(revisions, known), revisions):
        line = assessment.line
        known[line.series, line.horizon, line.level] = _reading(assessment, revisions.get(line.series, 0))
    listed.add_readings(known)
    return listed


def _reading(assessment: Assessment, revisions: int) -> Reading:
    line = assessment.line
    revised_coverage = line.revised_coverage if line.revised else None
    return Reading(
        time.monotonic(), line.n, revisions, line.effective_n or 0, line.light, line.failing_lead, revised_coverage
    )
