"""Every setting that decides what the engine does with an event."""

from dataclasses import asdict, dataclass, field
from fnmatch import fnmatchcase
from typing import Any, Final, Self

from eci_stream.calibration.spec import Calibration, from_stored, to_stored
from eci_stream.engine.times import DAY_MS

JOIN_RULES: Final = 2
_USUAL_WAIT_MS: Final = 14 * DAY_MS


@dataclass(frozen=True)
class Limits:
    """Bounds on input, which keep memory and time per event bounded."""

    record_bytes: int = 1_048_576
    events_per_record: int = 20_000
    json_depth: int = 32
    name_length: int = 256
    horizons_per_series: int = 512
    waiting_per_series: int = 250_000
    series_per_partition: int = 250_000
    gaps_per_series: int = 8192
    magnitude: float = 1e30


@dataclass(frozen=True)
class Policy:
    """The calibration of each series, the limits, and how long events wait and are remembered."""

    default: Calibration = field(default_factory=Calibration)
    rules: tuple[tuple[str, Calibration], ...] = ()  # (glob, calibration); the first match wins
    limits: Limits = Limits()
    label_wait_ms: int | None = None  # None is `wait_ms` as a rule, and longer for a series whose labels are late
    idle_expiry_ms: int | None = None
    remembered_times: int = 96
    join_rules: int = JOIN_RULES  # an old journal entry replays under the rules that it was written under

    def __post_init__(self) -> None:
        # Defaults are spelled out, so that a policy equals its stored form.
        object.__setattr__(self, "default", _spelled_out(self.default))
        object.__setattr__(self, "rules", tuple((glob, _spelled_out(rule)) for glob, rule in self.rules))

    @property
    def wait_ms(self) -> int:
        return _USUAL_WAIT_MS if self.label_wait_ms is None else self.label_wait_ms

    def calibration_for(self, series: str) -> Calibration:
        for glob, calibration in self.rules:
            if fnmatchcase(series, glob):
                return calibration
        return self.default

    def to_dict(self) -> dict[str, Any]:
        return {
            "default": to_stored(self.default),
            "rules": [[glob, to_stored(calibration)] for glob, calibration in self.rules],
            "limits": asdict(self.limits),
            "label_wait_ms": self.label_wait_ms,
            "idle_expiry_ms": self.idle_expiry_ms,
            "remembered_times": self.remembered_times,
            "join_rules": self.join_rules,
        }

    @classmethod
    def from_dict(cls, stored: dict[str, Any]) -> Self:
        return cls(
            default=from_stored(stored["default"]),
            rules=tuple((glob, from_stored(rule)) for glob, rule in stored["rules"]),
            limits=Limits(**stored["limits"]),
            label_wait_ms=stored["label_wait_ms"],
            idle_expiry_ms=stored["idle_expiry_ms"],
            remembered_times=stored["remembered_times"],
            join_rules=stored.get("join_rules", 1),
        )


def _spelled_out(calibration: Calibration) -> Calibration:
    return from_stored(to_stored(calibration))
