"""One series' whole state as bytes.

The version (1 byte), an XXH3-64 of the rest, the length of a JSON part (4 bytes, little-endian), that JSON, then raw
little-endian arrays: the calibrators, the tickets of the waiting forecasts and held labels, the fingerprints, and the
settled rows. Format 1 had fewer scalars, and nothing in the JSON after the forgotten times.
"""

from functools import lru_cache
from operator import attrgetter
from typing import Final

import numpy as np
import orjson
from orjson import Fragment
from xxhash import xxh3_64_digest

from eci_stream.calibration.held_labels import HeldLabel, HeldLabels
from eci_stream.calibration.spec import Calibration, from_stored
from eci_stream.engine.core import Engine
from eci_stream.engine.health.evidence import infer_vitals
from eci_stream.engine.series import EarlyLabel, Lesson, Series
from eci_stream.engine.stored import StateError, check_version, damaged
from eci_stream.engine.stored_forecasts import load_forecasts
from eci_stream.engine.time_set import TimeSet
from eci_stream.machine.tables import Floats

VERSION: Final = 2

_WHAT: Final = "series snapshot"
_SCALARS: Final = (
    "active_at",
    "newest_settled",
    "scattered",
    "marked_at",
    "marked_bytes",
    "label_clock",
    "forecast_clock",
    "last_early_time",
    "waiting_due",
    "early_due",
    "wall_due",
    "counts_from_zero",
    "trim_at",
    "resumed_at",
    "label_delay",
)
_SCALARS_IN_FORMAT_1: Final = 11
_scalars_of: Final = attrgetter(*_SCALARS)


def dump_series(engine: Engine, name: str) -> bytes:
    series = engine.series[name]
    pool = series.pool
    # Forecasts from before a change of settings keep their own calibrations.
    forecasts, issuers, tickets = engine.dumping.dump(series)
    early = [(time, label.arrived, label.observed_at, [*label.values.items()]) for time, label in series.early.items()]
    texts = [engine.pools[number].stored_calibration for number in issuers]
    held = []
    for time, waited in (series.held or {}).items():
        tickets += [lesson.ticket for lesson in waited.lessons]
        held.append((time, waited.due, waited.actual, [(one.horizon_index, one.superseded) for one in waited.lessons]))
    widths = (pool.kernel.state_size, pool.kernel.ticket_size)
    days = [(day, len(fingerprints)) for day, fingerprints in series.fingerprints.items()]
    horizons, forgotten = [*series.horizons], series.forgotten.dump()
    added = (widths, held, days, series.vitals.dump())
    head = orjson.dumps([name, texts, horizons, _scalars_of(series), Fragment(forecasts), early, forgotten, *added])
    rows = (pool.states.matrix.take(series.state_rows, 0).tobytes(), pool.tickets.matrix.take(tickets, 0).tobytes())
    settled = series.settled.content()
    body = b"".join((len(head).to_bytes(4, "little"), head, *rows, *series.fingerprints.values(), settled))
    return bytes([VERSION]) + xxh3_64_digest(body) + body


def load_series(engine: Engine, blob: bytes) -> None:
    """Add a series that the engine does not hold yet."""
    check_version(_WHAT, blob[0] if blob else None, VERSION)
    body = blob[9:]
    if xxh3_64_digest(body) != blob[1:9]:
        raise damaged(_WHAT, "its checksum is wrong")
    try:
        series = _read(engine, body, blob[0])
    except (ValueError, KeyError, TypeError, IndexError, AttributeError, OverflowError) as error:
        raise damaged(_WHAT, error) from error
    engine.series[series.name] = series


def _read(engine: Engine, body: bytes, version: int) -> Series:
    position = 4 + int.from_bytes(body[:4], "little")
    name, texts, horizons, scalars, forecasts, early, forgotten, *more = orjson.loads(body[4:position])
    pools = [engine.pool_for(_calibration_from(text)) for text in texts]
    pool = pools[0]
    widths = [pool.kernel.state_size, pool.kernel.ticket_size]
    stored_widths, held, days, *vitals = more if version > 1 else (widths, [], [])
    if stored_widths != widths:
        raise StateError(
            f"Series {name!r} was stored by a version of method {pool.calibration.method} whose state has another "
            "size. Install that version: a method that changes needs a new name."
        )
    series = Series(name, pool, engine.forecasts, 0)
    for field, value in zip(_SCALARS if version > 1 else _SCALARS[:_SCALARS_IN_FORMAT_1], scalars, strict=True):
        setattr(series, field, value)

    def next_rows(count: int, width: int) -> Floats:
        nonlocal position
        position += 8 * count * width
        return np.frombuffer(body, "<f8", count * width, position - 8 * count * width).reshape(count, width)

    for key, state in zip(horizons, next_rows(len(horizons), pool.kernel.state_size), strict=True):
        series.add_track(key, pool.states.take_filled(state))
    if forecasts:
        rows = load_forecasts(series, forecasts, pools)
        pool.tickets.matrix[rows] = next_rows(len(rows), pool.kernel.ticket_size)
    if held:
        series.held = HeldLabels()
        for time, due, actual, lessons in held:
            tickets = map(pool.tickets.take_filled, next_rows(len(lessons), pool.kernel.ticket_size))
            lessons = [
                Lesson(index, row, superseded) for (index, superseded), row in zip(lessons, tickets, strict=True)
            ]
            series.held[time] = HeldLabel(due, actual, lessons)
    for day, size in days:
        series.fingerprints[day] = body[position : position + size]
        position += size
    for time, arrived, observed_at, values in early:
        series.early[time] = EarlyLabel(arrived, observed_at, {(value, stamp): at for (value, stamp), at in values})
    series.early_count = sum(len(label.values) for label in series.early.values())
    series.forgotten = TimeSet(*forgotten)
    series.settled.hold(bytearray(body[position:]))
    if len(series.settled.content()) != len(body) - position:
        raise ValueError("its arrays do not have the size that its method needs")
    if vitals:
        series.vitals.load(vitals[0])
    else:
        infer_vitals(series)
    return series


@lru_cache(maxsize=1024)
def _calibration_from(text: str) -> Calibration:
    return from_stored(orjson.loads(text))
