"""The one definition of each published event. Tests hold writing.py to these structs, and readers parse into them.

Fields are written in the order given here. A new field needs a default, because the audit also reads what earlier
releases wrote. After adding one, run tests/schemas/test_definitions.py, which names each place that lacks it.
"""

from typing import Annotated, Any, Final, Literal, TypeAlias, get_args

from msgspec import Meta, Struct

from eci_stream.engine.events import Horizon

VERSION: Final = 1

Id: TypeAlias = Annotated[str, Meta(min_length=32, max_length=32)]
Status: TypeAlias = Literal["warming", "calibrated"]
Side: TypeAlias = Literal["below", "above"]
LabelKind: TypeAlias = Literal["revision", "late_label"]
Encoding: TypeAlias = Literal["utf-8", "base64"]
State: TypeAlias = Literal["ok", "warming", "broken", "silent", "unjoined", "revised", "rejected"]

STATES: Final[tuple[State, ...]] = get_args(State)


class Bounds(Struct, gc=False):
    """The ends of an interval at one level. None is unbounded."""

    level: float
    lower: float | None
    upper: float | None


class JudgedBounds(Bounds, gc=False):
    """Bounds, and where the actual fell. Both are None if no label came."""

    covered: bool | None = None
    missed: Side | None = None


class Quantile(Struct, gc=False):
    """The value that the actual stays at or below with probability `p`. None until the method can tell."""

    p: float
    value: float | None


class Interval(Struct, gc=False, omit_defaults=True):
    """A forecast with its bounds at each level."""

    v: Literal[1]
    id: Id
    series: str
    time: str
    horizon: Horizon
    issued_at: str
    forecast: float
    method: str
    status: Status
    labels_seen: int
    intervals: Annotated[list[Bounds], Meta(min_length=1)]
    quantiles: list[Quantile] | None = None
    extra: dict[str, Any] | None = None


class Outcome(Struct, gc=False, omit_defaults=True):
    """An interval as it was published, judged against its label or given up on."""

    v: Literal[1]
    kind: Literal["settled", "unlabelled"]
    id: Id
    series: str
    time: str
    horizon: Horizon
    issued_at: str
    forecast: float
    method: str
    status: Status
    actual: float | None
    observed_at: str | None
    issued_after_label: bool
    superseded: bool
    intervals: Annotated[list[JudgedBounds], Meta(min_length=1)]
    quantiles: list[Quantile] | None = None


class LabelOutcome(Struct, gc=False):
    """A new value for a settled label, or a label that came too late to be judged."""

    v: Literal[1]
    kind: LabelKind
    series: str
    time: str
    actual: float
    observed_at: str


class Rejected(Struct, gc=False, omit_defaults=True):
    """An input event that could not be used: why, where it stood in Kafka, and its bytes."""

    v: Literal[1]
    reason: str
    message: str
    topic: str
    partition: int
    offset: int
    index: int | None
    timestamp: str
    original: str | None
    encoding: Encoding
    truncated: bool
    key: str | None = None  # in base64


class HealthChange(Struct, gc=False):
    """A series has entered a state. `state` is None once it is forgotten, and `previous` is None when it is new."""

    v: Literal[1]
    id: Id
    series: str
    state: State | None
    previous: State | None
    since: str
    detail: str
