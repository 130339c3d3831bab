"""The join rules for events that come out of turn: early, late and revised labels, and forecasts for settled times."""

from typing import Any, Final

from numpy.typing import NDArray

from eci_stream.engine import expiry
from eci_stream.engine.checks import Refused
from eci_stream.engine.forgetting import OF_REVISION, remember, settled_at, was_forgotten
from eci_stream.engine.ledger import LATE_LABEL, REVISION, Ledger
from eci_stream.engine.series import EarlyLabel, Series
from eci_stream.engine.times import format_time
from eci_stream.machine.marks import interpreted

# What a series remembers of a forecast's time.
NEW: Final = 0
REPEAT: Final = 1
LABELLED: Final = 2


@interpreted
def look_back(ledger: Ledger, series: Series, is_open: bool) -> int:
    """For a forecast whose time may have been settled. That `is_open` if other events are waiting there."""
    time, digest = ledger.event.time, bytes(ledger.rows[ledger.place].digest)
    settled = settled_at(series, time)
    is_repeat = settled is not None and int.from_bytes(digest[:4], "little") in settled["digest"]
    if not is_open and time in series.forgotten:  # some of its rows may still be there
        if ledger.rules_1 or not (is_repeat or was_forgotten(series, time, digest)):
            raise _too_late(time)
        return REPEAT
    return REPEAT if is_repeat else NEW if settled is None or _labelled(settled) is None else LABELLED


@interpreted
def recall_label(ledger: Ledger, series: Series, time: int, horizon_index: int) -> bool:
    """Puts a settled time's label in the ledger. Returns whether that horizon has met it."""
    remembered = settled_at(series, time)
    settled = None if remembered is None else _labelled(remembered)
    assert settled is not None
    ledger.found.actual, ledger.found.observed_at = settled["actual"][0], settled["observed_at"][0]
    ledger.found.latest = ledger.found.actual if ledger.rules_1 else _current_value(settled)
    return horizon_index in settled["horizon_index"]


@interpreted
def has_early_label(series: Series, time: int) -> bool:
    return time in series.early


@interpreted
def read_early_label(ledger: Ledger, series: Series, time: int) -> bool:
    """Puts its first value in the ledger. Returns whether it has more, and else lets it go."""
    values = series.early[time].values
    (ledger.found.actual, _), ledger.found.observed_at = next(iter(values.items()))
    series.early_count -= len(values)
    if len(values) == 1:
        del series.early[time]
    return len(values) > 1


@interpreted
def revise_early_label(ledger: Ledger, series: Series, time: int) -> None:
    ((actual, _), observed_at), *revisions = series.early.pop(time).values.items()
    for (revised, _), revised_at in revisions:
        if revised != actual:
            _correct(ledger, series, time, revised, revised_at, revised - actual, observed_at)
            actual = revised


@interpreted
def place_label(ledger: Ledger, series: Series) -> bool:
    """For a label that no forecast is waiting for. Returns whether its time is a new one."""
    event = ledger.event
    time, is_new = event.time, event.time not in series.early
    if is_new and time <= series.newest_settled:
        if time in series.forgotten:
            if time > series.label_clock and not ledger.rules_1:  # so it is no repeat
                _note_late_label(ledger, series)
            ledger.add_outcome(LATE_LABEL, series, time, event.value, event.known_at)
            return False
        if (settled := settled_at(series, time)) is not None:
            _revise(ledger, series, settled)
            return False
    _hold(ledger, series)
    return is_new


@interpreted
def note_slow_label(ledger: Ledger, series: Series, issued_at: int) -> None:
    """`issued_at` is that of the label's last forecast."""
    label = ledger.event
    # In a backlog nothing has been given up on, but the same feed would fail live.
    if label.dated and label.known_at - max(label.time, issued_at) > expiry.patience(series, ledger.policy):
        ledger.watch(series).note_late_label(label.known_at - label.time)
    _note_delay(ledger, series)


@interpreted
def refuse_as_full(ledger: Ledger) -> None:
    raise Refused(
        "too_many_waiting",
        f'"series" has {ledger.most_waiting} events waiting for their other half; '
        "check that its forecasts and labels name the same times, or raise limits.waiting_per_series.",
    )


def _hold(ledger: Ledger, series: Series) -> None:
    event = ledger.event
    label, key = series.early.get(event.time), (event.value, event.known_at if event.dated else None)
    if label is not None and key in label.values:
        ledger.duplicates += 1
        return
    if series.waiting_count >= ledger.most_waiting:
        refuse_as_full(ledger)
    if label is None:
        label = series.early[event.time] = EarlyLabel(ledger.now, event.known_at, {})
        series.early_due = min(series.early_due, event.time)
    label.values[key] = event.known_at
    series.early_count += 1


def _revise(ledger: Ledger, series: Series, settled: NDArray[Any]) -> None:
    event = ledger.event
    at, time, actual = event.known_at, event.time, event.value
    if (labelled := _labelled(settled)) is None:
        if not ledger.rules_1:
            _note_late_label(ledger, series)
        _add_revision(ledger, LATE_LABEL, series, time, actual, at)
        return
    current, same_value = _current_value(settled), settled[settled["actual"] == actual]
    # Going back to an earlier value takes a new observed_at; without one it is a redelivery.
    if actual == current or (len(same_value) and (not event.dated or at in same_value["observed_at"])):
        ledger.duplicates += 1
    else:
        _correct(ledger, series, time, actual, at, actual - current, int(labelled[0]["observed_at"]))


def _correct(ledger: Ledger, series: Series, time: int, actual: float, at: int, change: float, first_at: int) -> None:
    if series.held and time in series.held:
        series.held[time].actual = actual
    elif change == change:
        ledger.watch(series).note_correction(change, at - first_at)
        series.vitals.note_correction(change, at - first_at, series.pool.correction_wait_ms)
        ledger.note_change(series)
    _add_revision(ledger, REVISION, series, time, actual, at)


def _add_revision(ledger: Ledger, kind: int, series: Series, time: int, actual: float, at: int) -> None:
    ledger.add_outcome(kind, series, time, actual, at)
    remember(series, time, actual, at, 0, OF_REVISION)


def _note_late_label(ledger: Ledger, series: Series) -> None:
    """Its forecasts have been given up on."""
    label = ledger.event
    ledger.watch(series).note_late_label(label.known_at - label.time)
    series.vitals.labels.beat(label.known_at, ledger.now)
    series.vitals.note_late_label()
    ledger.note_change(series)
    _note_delay(ledger, series)


def _note_delay(ledger: Ledger, series: Series) -> None:
    delay = ledger.event.known_at - ledger.event.time
    series.label_delay = delay if delay > ledger.wait else 0


def _labelled(settled: NDArray[Any]) -> NDArray[Any] | None:
    """The rows that have a label. A forecast that was given up on is remembered with NaN."""
    rows: NDArray[Any] = settled[settled["actual"] == settled["actual"]]
    return rows if len(rows) else None


def _current_value(settled: NDArray[Any]) -> float:
    revisions = settled[settled["horizon_index"] == OF_REVISION]
    return float((revisions if len(revisions) else settled)[-1]["actual"])


def _too_late(time: int) -> Refused:
    return Refused(
        "too_late",
        f'"time" is {format_time(time)}, which was settled too long ago to tell a new forecast from a repeat; '
        "send forecasts before their labels, or raise remembered_times.",
    )
