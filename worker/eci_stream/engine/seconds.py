"""Telling epoch seconds from a series that counts its milliseconds from 0."""

from eci_stream.engine.checks import Refused
from eci_stream.engine.events import LABEL, Event
from eci_stream.engine.forgetting import earliest_settled
from eci_stream.engine.series import Series
from eci_stream.instants import SECONDS_FROM, TimeError, check_not_seconds, is_real_date


def refuse_seconds(series: Series, event: Event) -> None:
    field = "time"
    try:
        if event.time < SECONDS_FROM:
            series.counts_from_zero = True
        elif not is_real_date(event.time):
            check_not_seconds(event.time, event.known_at, lambda: _counts_from_zero(series))
        else:
            field = "observed_at" if event.kind == LABEL else "issued_at"
            check_not_seconds(event.known_at, event.time)
    except TimeError as error:
        raise Refused(error.reason, f'"{field}" {error}.') from None


def _counts_from_zero(series: Series) -> bool:
    """Join rules 1 did not note it, so what the series holds is looked at too."""
    if not series.counts_from_zero:
        series.counts_from_zero = min([earliest_settled(series), *series.waiting, *series.early]) < SECONDS_FROM
    return series.counts_from_zero
