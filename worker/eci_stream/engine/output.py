"""What one batch gives: the events to publish, the refusals and the counts."""

from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Final

import msgspec

from eci_stream.engine.events import Event
from eci_stream.engine.published import Interval, LabelOutcome, Outcome
from eci_stream.errors import FeedWarning
from eci_stream.machine.pieces import Pieces

_NOTHING: Final = Pieces()
_OF_LABELS: Final = (b'{"v":1,"kind":"revision"', b'{"v":1,"kind":"late_label"')
_parse_interval: Final = msgspec.json.Decoder(Interval).decode
_parse_outcome: Final = msgspec.json.Decoder(Outcome).decode
_parse_label: Final = msgspec.json.Decoder(LabelOutcome).decode


@dataclass
class Output:
    """The result of one batch. Records are keys and JSON values in turn, which are parsed only for those who ask."""

    interval_records: Pieces = _NOTHING
    outcome_records: Pieces = _NOTHING
    refusals: list[tuple[Event, str, str]] = field(default_factory=list)  # (event, reason, message)
    unjournaled: list[Event] = field(default_factory=list)  # refused before they reached a series
    warnings: list[FeedWarning] = field(default_factory=list)
    changed: set[str] = field(default_factory=set)  # the series whose health may have changed
    forgotten: list[str] = field(default_factory=list)  # series
    duplicates: int = 0
    expired_forecasts: int = 0
    expired_labels: int = 0
    judged: int = 0  # settled intervals and levels, warming ones left out
    misses: int = 0

    @property
    def interval_count(self) -> int:
        return self.interval_records.sizes.size // 2

    @property
    def outcome_count(self) -> int:
        return self.outcome_records.sizes.size // 2

    @cached_property
    def interval_structs(self) -> list[Interval]:
        return list(map(_parse_interval, self.interval_records.split()[1::2]))

    @cached_property
    def outcome_structs(self) -> list[Outcome | LabelOutcome]:
        values = self.outcome_records.split()[1::2]
        return [_parse_label(value) if value.startswith(_OF_LABELS) else _parse_outcome(value) for value in values]

    @cached_property
    def intervals(self) -> list[dict[str, Any]]:
        """As a consumer reads them."""
        return list(map(msgspec.json.decode, self.interval_records.split()[1::2]))

    @cached_property
    def outcomes(self) -> list[dict[str, Any]]:
        return list(map(msgspec.json.decode, self.outcome_records.split()[1::2]))
