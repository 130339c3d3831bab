"""A batch's events as rows for the join, each with its series and its id."""

from collections.abc import Iterable, Mapping, Sequence
from ctypes import addressof
from functools import lru_cache
from itertools import cycle
from struct import pack
from typing import Any, Final

import msgspec
import numpy as np
from numpy.typing import NDArray
from xxhash import xxh3_128_digest

from eci_stream.engine.events import FORECAST, Event, Horizon
from eci_stream.engine.series import NEVER, Series, digest_of_horizon
from eci_stream.engine.waiting import AS_NUMBER, AS_TEXT, NO_HORIZON, Digest
from eci_stream.machine.records import Byte, Int32, Row, record, stored_name
from eci_stream.machine.tables import Ints, Table, Text

# A forecast's id is the hash of these bytes, its series' name, a zero byte and its horizon, so they can never change.
_IDENTITY: Final = np.dtype(
    [("time", "<i8"), ("issued_at", "<i8"), ("value", "<f8"), ("has_band", "?"), ("lower", "<f8"), ("upper", "<f8")]
)
_IDENTITY_AS_BYTES: Final = np.dtype(f"V{_IDENTITY.itemsize}")

_DIGEST: Final = np.dtype(Digest)
_LINK_TO_SERIES: Final = stored_name("series", Series)
_encode: Final = msgspec.json.Encoder().encode
_UNKNOWN: Final = Series.__new__(Series)  # it is under no policy


@record
class EventRow(Row):
    series: Series  # as it was when the batch began
    known_at: int
    time: int
    value: float
    kind: Byte

    # Only a forecast has these.
    spelling: Byte
    extra_size: Int32
    extra_start: int
    lower: float
    upper: float
    digest: Digest
    horizon: Digest


def rows_of(events: Sequence[Event], known: Mapping[str, Series]) -> tuple[Table[EventRow], Text]:
    """Also gives the forecasts' extra fields, as JSON. It fills a column at a time, which is quicker."""
    table: Table[EventRow] = Table(EventRow)
    table.extend(len(events))
    rows = table.array()
    names = [event.series for event in events]
    addresses = {name: addressof(known.get(name, _UNKNOWN)) for name in set(names)}
    rows[_LINK_TO_SERIES] = _array("n", [addresses[name] for name in names])
    rows["known_at"] = _array("n", [event.known_at for event in events])
    rows["time"] = _array("n", [event.time for event in events])
    rows["value"] = _array("d", [event.value for event in events])
    rows["kind"] = kinds = _array("B", [event.kind for event in events])
    if not (forecasts := [event for event in events if event.kind == FORECAST]):
        return table, Table(Byte)
    places = (kinds == FORECAST).nonzero()[0]
    _identify(forecasts, rows, places)
    return table, _place_extras(forecasts, rows, places)


def _identify(forecasts: list[Event], rows: NDArray[Any], places: Ints) -> None:
    """Fills in their bands, horizons and digests."""
    identities = np.zeros(len(forecasts), _IDENTITY)
    identities["time"], identities["value"] = rows["time"][places], rows["value"][places] + 0.0
    identities["issued_at"] = _array("n", [event.known_at if event.dated else NEVER for event in forecasts])
    rows["lower"][places] = lower = _array("d", [event.lower for event in forecasts])
    rows["upper"][places] = upper = _array("d", [event.upper for event in forecasts])
    if (has_band := lower == lower).any():
        identities["has_band"] = has_band
        identities["lower"], identities["upper"] = np.where(has_band, (lower + 0.0, upper + 0.0), 0.0)

    horizons = [event.horizon for event in forecasts]
    if horizons.count(horizons[0]) == len(horizons):
        del horizons[1:]  # the one description is broadcast and cycled below
    spellings, endings, keys = zip(*map(_describe_horizon, horizons), strict=True)
    rows["spelling"][places] = _array("B", spellings)
    rows["horizon"][places] = _digests(keys)

    starts = identities.view(_IDENTITY_AS_BYTES).tolist()
    texts = map(b"".join, zip(starts, [event.series.encode() for event in forecasts], cycle(endings)))
    rows["digest"][places] = _digests(map(xxh3_128_digest, texts))


def _place_extras(forecasts: list[Event], rows: NDArray[Any], places: Ints) -> Text:
    extras = [event.extra for event in forecasts]
    if extras.count(None) == len(extras):
        return Table(Byte)
    texts = [b"" if extra is None else _encode(extra) for extra in extras]
    rows["extra_size"][places] = sizes = _array("n", list(map(len, texts)))
    rows["extra_start"][places] = sizes.cumsum() - sizes
    return Table(Byte, b"".join(texts))


def _array(code: str, numbers: Sequence[float]) -> NDArray[Any]:
    """Twice as quick as `np.array`. Of the codes for a word, "n" is the quickest."""
    return np.frombuffer(pack(f"{len(numbers)}{code}", *numbers), np.int64 if code == "n" else code)


def _digests(digests: Iterable[bytes]) -> NDArray[Any]:
    return np.frombuffer(b"".join(digests), _DIGEST)


def spelling_of(horizon: Horizon) -> int:
    return NO_HORIZON if horizon is None else AS_TEXT if isinstance(horizon, str) else AS_NUMBER


@lru_cache(maxsize=4096)
def _describe_horizon(horizon: Horizon) -> tuple[int, bytes, bytes]:
    """Its spelling, its part of a forecast's id, and its digest."""
    key = "" if horizon is None else str(horizon)
    return spelling_of(horizon), b"\0" + key.encode(), digest_of_horizon(key)
