"""The settings of one calibrator, checked once so that the compiled code can trust them."""

import dataclasses
import difflib
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any, Literal, Self

from eci_stream.calibration.registry import BUILT_IN, is_installed, method_named, method_names
from eci_stream.errors import EciError, InputError

MAX_LEVELS = 16
MAX_QUANTILES = 99
MAX_CORRECTION_WAIT_HOURS = 24 * 366
MAX_WINDOW = 5000
MAX_MAGNITUDE = 1e100

RULES = ("printed", "smoothed", "smoothed-ogd")
SMOOTHERS = ("sigmoid", "erf")
_SIDES = ("both", "lower", "upper")
_SWITCHES = ("scorecaster", "fixed_step")
_TUNING = ("rate", "window", *_SWITCHES, "sharpness", "cutoff", "rule", "smoother", "gain", "saturation")
_COMMON = (
    "method",
    "levels",
    "sides",
    "floor",
    "cap",
    "log",
    "band",
    "quantiles",
    "correction_wait_hours",
    "lead_horizons",
)
# What a calibrator has learned does not depend on these.
_OUTSIDE_THE_STATE = ("floor", "cap", "quantiles", "correction_wait_hours", "lead_horizons")
_AUTO, _AUTO_REVISION = "eci-auto", 2


class UnknownMethod(InputError):
    """A method is neither built in nor installed as a plug-in."""

    def __str__(self) -> str:
        return _not_one_of("method", self.args[0], method_names())


@dataclass(frozen=True, eq=False)
class Calibration:
    """How a series is calibrated. An option left at None takes the method's default.

    >>> Calibration(levels=(0.95, 0.8), floor=0).levels
    (0.8, 0.95)
    """

    method: str = "eci-auto"
    levels: Sequence[float] = (0.9,)
    rate: float | None = None
    window: int | None = None
    sides: Literal["both", "lower", "upper"] = "both"
    floor: float | None = None
    cap: float | None = None
    log: bool = False
    band: bool = True
    scorecaster: bool = False
    fixed_step: bool = False
    sharpness: float | None = None
    cutoff: float | None = None
    rule: Literal["printed", "smoothed", "smoothed-ogd"] | None = None
    smoother: Literal["sigmoid", "erf"] | None = None
    gain: float | None = None
    saturation: float | None = None
    quantiles: Sequence[float] = ()
    correction_wait_hours: float = 0.0
    lead_horizons: bool = False

    def __post_init__(self) -> None:
        if not is_installed(self.method):
            raise UnknownMethod(self.method)
        _check_choice("sides", self.sides, _SIDES)
        for name in ("log", "band", "lead_horizons", *_SWITCHES):
            if not isinstance(getattr(self, name), bool):
                raise InputError(f"{name} must be true or false, not {getattr(self, name)!r}.")
        object.__setattr__(self, "levels", _checked_levels(self.levels))
        self._check_quantiles()
        self._check_correction_wait()
        self._check_limits()
        self._check_tuning()

    def _check_quantiles(self) -> None:
        object.__setattr__(self, "quantiles", _probabilities("quantile", self.quantiles))
        if len(self.quantiles) > MAX_QUANTILES:
            raise InputError(f"Give at most {MAX_QUANTILES} quantiles, not {len(self.quantiles)}.")
        if self.quantiles and method_named(self.method).quantiles is None:
            raise InputError(f"Method {self.method} gives no quantiles. Leave them out, or choose eci-auto.")

    def _check_correction_wait(self) -> None:
        hours = checked_number("correction_wait_hours", self.correction_wait_hours)
        if not 0 <= hours <= MAX_CORRECTION_WAIT_HOURS:
            raise InputError(f"correction_wait_hours must be from 0 to {MAX_CORRECTION_WAIT_HOURS}, not {hours:g}.")
        object.__setattr__(self, "correction_wait_hours", hours)

    def _check_limits(self) -> None:
        for name in ("floor", "cap"):
            if getattr(self, name) is not None:
                object.__setattr__(self, name, checked_number(name, getattr(self, name)))
        if self.floor is not None and self.cap is not None and self.floor >= self.cap:
            raise InputError(f"floor ({self.floor:g}) must be below cap ({self.cap:g}).")
        if self.log and self.cap is not None and self.cap <= 0:
            raise InputError(f"A log scale is for positive values, so cap must be above 0, not {self.cap:g}.")

    def _check_tuning(self) -> None:
        for name in _TUNING:
            value = getattr(self, name)
            if value is None or (name in _SWITCHES and not value):
                continue
            if name not in method_named(self.method).options:
                takers = ", ".join(method for method in BUILT_IN if name in method_named(method).options)
                raise InputError(f"Method {self.method} takes no {name}. Leave it out, or choose one of: {takers}.")
            if name == "rule":
                _check_choice(name, value, RULES)
            elif name == "smoother":
                _check_choice(name, value, SMOOTHERS)
            elif name == "window":
                object.__setattr__(self, name, _checked_window(value))
            elif name not in _SWITCHES:
                object.__setattr__(self, name, _positive(name, value))

    @property
    def options(self) -> dict[str, Any]:
        """The settings that are the method's own, with its defaults filled in."""
        given = {name: getattr(self, name) for name in _TUNING}
        defaults = method_named(self.method).options
        if unknown := defaults.keys() - given.keys():
            raise EciError(f"Method {self.method} has the option {min(unknown)}; it may have {', '.join(_TUNING)}.")
        return {name: default if given[name] is None else given[name] for name, default in defaults.items()}

    @cached_property
    def _revision(self) -> int:
        """Of eci-auto. Only `from_stored` gives an earlier one."""
        return _AUTO_REVISION

    @cached_property
    def _arithmetic(self) -> str:
        return self.method if self._revision == _AUTO_REVISION else f"{self.method}-{self._revision}"

    @cached_property
    def _resolved(self) -> tuple[tuple[str, Any], ...]:
        return (*((name, getattr(self, name)) for name in _COMMON), *self.options.items())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Calibration) and (self._resolved, self._revision) == (other._resolved, other._revision)

    def __hash__(self) -> int:
        return hash(self._resolved)

    def to_dict(self) -> dict[str, Any]:
        """The settings as JSON values, with every default filled in."""
        return dict(self._resolved) | {"levels": list(self.levels), "quantiles": list(self.quantiles)}

    @classmethod
    def from_dict(cls, settings: Mapping[str, Any]) -> Self:
        for name in settings:
            _check_choice("setting", name, _COMMON + _TUNING)
        return cls(**settings)

    def override(self, **changes: Any) -> Self:
        """A copy with some settings changed. A new method drops the old one's tuning, which would not fit it."""
        kept = dataclasses.asdict(self)
        if changes.get("method", self.method) != self.method:
            kept = {name: kept[name] for name in _COMMON}
        return self.from_dict(kept | changes)

    def keeps_state_of(self, other: "Calibration") -> bool:
        """Whether state learned under `other` stays valid under these settings."""
        return self._arithmetic == other._arithmetic and _differ_only_in(self, other, "method", *_OUTSIDE_THE_STATE)

    def admits(self, value: float) -> bool:
        """Whether the scale can take this value: a log scale takes only positive ones."""
        return not (self.log and value <= 0)


def arithmetic_of(calibration: Calibration) -> str:
    """The name in the registry. State stored as eci-auto goes on with the revision that stored it."""
    return calibration._arithmetic


def can_carry_over(old: Calibration, new: Calibration) -> bool:
    """Whether the new method's `carry_over` can take the old state: to other levels, or to the next revision."""
    before, after = arithmetic_of(old), arithmetic_of(new)
    return (
        (before == after or (before, after) == (f"{_AUTO}-1", _AUTO))
        and method_named(after).carry_over is not None
        and _differ_only_in(old, new, "method", "levels", *_OUTSIDE_THE_STATE)
    )


def _differ_only_in(one: Calibration, other: Calibration, *names: str) -> bool:
    ignored = dict.fromkeys(names)
    return one.to_dict() | ignored == other.to_dict() | ignored


def to_stored(calibration: Calibration) -> dict[str, Any]:
    """A copy that keeps its meaning in every later release."""
    return calibration.to_dict() | ({"revision": calibration._revision} if calibration.method == _AUTO else {})


def from_stored(stored: Mapping[str, Any]) -> Calibration:
    settings = dict(stored)
    revision = settings.pop("revision", 1)
    calibration = Calibration.from_dict(settings)
    if calibration.method == _AUTO:
        _check_choice("revision", revision, range(1, _AUTO_REVISION + 1))
        vars(calibration)["_revision"] = revision
    return calibration


def _check_choice(name: str, value: object, choices: Sequence[Any]) -> None:
    if value not in choices:
        raise InputError(_not_one_of(name, value, list(map(str, choices))))


def _not_one_of(name: str, value: object, choices: Sequence[str]) -> str:
    close = difflib.get_close_matches(str(value).lower(), choices, n=1)
    hint = f"Did you mean {close[0]!r}?" if close else f"Choose one of: {', '.join(choices)}."
    return f"Unknown {name} {value!r}. {hint}"


def checked_number(name: str, value: object) -> float:
    if isinstance(value, bool) or not isinstance(value, Real) or not abs(value) <= MAX_MAGNITUDE:  # type: ignore[operator]
        raise InputError(f"{name} must be a finite number within ±{MAX_MAGNITUDE:g}, not {value!r}.")
    return float(value)


def _positive(name: str, value: object) -> float:
    number = checked_number(name, value)
    if number <= 0:
        raise InputError(f"{name} must be above 0, not {number:g}.")
    return number


def _checked_window(value: object) -> int:
    window = checked_number("window", value)
    if window != math.floor(window) or not 2 <= window <= MAX_WINDOW:
        raise InputError(f"window must be a whole number of labels from 2 to {MAX_WINDOW}, not {window:g}.")
    return int(window)


def _checked_levels(given: object) -> tuple[float, ...]:
    levels = _probabilities("level", given)
    if not 1 <= len(levels) <= MAX_LEVELS:
        raise InputError(f"Give from 1 to {MAX_LEVELS} levels, not {len(levels)}. For 90% intervals, give 0.9.")
    return levels


def _probabilities(noun: str, given: object) -> tuple[float, ...]:
    listed = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
    numbers = tuple(sorted({checked_number(f"A {noun}", number) for number in listed}))
    for number in numbers:
        if not 0 < number < 1:
            hint = f"For {number:g}%, write {number / 100:g}." if 1 < number < 100 else "For 90%, write 0.9."
            raise InputError(f"A {noun} must be between 0 and 1, both excluded, not {number:g}. {hint}")
    return numbers


def nearest_levels(old: Sequence[float], new: Sequence[float]) -> list[int]:
    """For each new level, the place of the old one whose miss rate is closest by ratio."""

    def distance(one: float, other: float) -> float:
        return max((1 - one) / (1 - other), (1 - other) / (1 - one))

    return [min(range(len(old)), key=lambda place: distance(old[place], level)) for level in new]


def position_of_level(level: float | None, levels: Sequence[float]) -> int:
    """Where a level stands among `levels`. None stands for the only one."""
    if level is None and len(levels) == 1:
        return 0
    if level not in levels:
        raise InputError(f"Name one of the calibrated levels: {', '.join(map(str, levels))}.")
    return levels.index(level)


def calibration_or_default(given: object) -> Calibration:
    if not isinstance(given, Calibration | None):
        raise InputError(f"Give a Calibration, such as Calibration(levels=[0.9]), not a {type(given).__name__}.")
    return given or Calibration()
