"""What a method is. docs/methods.md shows how to write one.

Later releases may add fields to `Setup`, `Forecast` and `Label`, so a method reads them by name.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

from eci_stream.calibration.compiler import Floats

if TYPE_CHECKING:
    from eci_stream.calibration.spec import Calibration


class Setup(NamedTuple):
    """A calibration's settings, as compiled code reads them."""

    miss: Floats  # a row per level, ascending: the target miss rates of its lower and upper side; 0 is unbounded
    options: Floats  # from `Method.encode_options`
    quantiles: Floats  # the probabilities asked for, ascending


class Forecast(NamedTuple):
    """A forecast to issue intervals for. On a log scale, its values are logarithms."""

    time: float  # epoch milliseconds
    value: float
    lower: float  # the producer's own band, in order; both are NaN if there is none
    upper: float
    labels_seen: float
    issued_at: float  # NaN if it is not known
    previous: Floats  # with `learns_every_issue`, the ticket of the last waiting issue for this time; else empty


class Label(NamedTuple):
    """The actual value for a ticket's forecast."""

    time: float
    value: float
    labels_seen: float  # before this one
    superseded: bool  # whether the ticket is of an earlier issue, so that the same label is about to come again


def _options_in_order(calibration: "Calibration") -> Sequence[float]:
    return [float(value or 0) for value in calibration.options.values()]


@dataclass(frozen=True, kw_only=True)
class Method:
    """A way to turn forecasts and labels into intervals.

    A calibrator's *state* is a row of floats that starts as zeros. Each forecast gets a *ticket*, a zeroed row in
    which the method notes what it will need when the label comes. That may be much later, out of order, or never.

    sizes           (calibration) -> the lengths of the state and of a ticket
    issue           (state, ticket, setup, forecast, bounds) -> whether the warm-up is over. It fills in `bounds`,
                    which has the shape of `setup.miss`
    learn           (state, ticket, setup, label)
    options         the settings that it takes, such as `rate` and `window`, with their defaults
    encode_options  (calibration) -> `setup.options`; by default their values, in the order of `options`
    rates           (the feed's typical error) -> the rates that `eci compare --tune` tries

    These are for a method that can do more:

    learns_every_issue  if a time was forecast several times, `learn` gets each ticket in order of arrival, but the
                        latest issue last. Otherwise it gets only that one
    quantiles           (state, ticket, setup, forecast, bounds, out), after `issue`. It fills in `out` with a value
                        for each of `setup.quantiles`, or NaN, and changes nothing else
    carry_over          (old calibration, new calibration, state, a matrix of its waiting tickets) -> that state and
                        those tickets for the new levels. Without it, a change of levels starts afresh

    `issue`, `learn` and `quantiles`, and whatever they call, are marked `@compiled`.
    """

    sizes: Callable[["Calibration"], tuple[int, int]]
    issue: Callable[[Floats, Floats, Setup, Forecast, Floats], bool]
    learn: Callable[[Floats, Floats, Setup, Label], None]
    options: Mapping[str, Any] = field(default_factory=dict)
    encode_options: Callable[["Calibration"], Sequence[float]] = _options_in_order
    rates: Callable[[float], Sequence[float]] = lambda typical_error: ()
    learns_every_issue: bool = False
    quantiles: Callable[[Floats, Floats, Setup, Forecast, Floats, Floats], None] | None = None
    carry_over: Callable[["Calibration", "Calibration", Floats, Floats], tuple[Floats, Floats]] | None = None
