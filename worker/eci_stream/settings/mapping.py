"""The tables `[input.forecasts]` and `[input.labels]`: where each of our fields stands in someone else's records."""

import re
from typing import Annotated, Any, Final, Literal, NamedTuple, Self, TypeAlias

from pydantic import BaseModel, ConfigDict, Field, field_validator, model_validator

from eci_stream.errors import InputError
from eci_stream.zones import zone_named

KEY: Final = "$key"
TIMESTAMP: Final = "$timestamp"

Unit: TypeAlias = Literal["d", "s", "ms", "us", "ns"]

_STEP: Final = r'"[^"]+"|[^."{}?]+'
_PATH: Final = re.compile(rf"(?:{_STEP})(?:\.(?:{_STEP}))*\??")
_PLACEHOLDER: Final = re.compile(r"\{([^{}]*)\}")


class FieldPath(NamedTuple):
    """A dotted path, in the record's value unless `root` is its key or its timestamp."""

    text: str
    root: str | None
    steps: tuple[str, ...]
    may_be_absent: bool

    @classmethod
    def parse(cls, text: str) -> "FieldPath":
        if not _PATH.fullmatch(text) or not text.isprintable():
            raise InputError(f'{text!r} is not a path. Write it like after.kwh, or after."a.b" for a name with a dot.')
        steps = re.findall(_STEP, text)
        root = steps.pop(0) if steps[0] in (KEY, TIMESTAMP) else None
        return cls(text.removesuffix("?"), root, tuple(step.strip('"') for step in steps), text.endswith("?"))


class Mapping(BaseModel):
    """A field that is not set stands under its own name."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    series: Annotated[tuple[str, ...], Field(min_length=1)] = ("series",)
    time: str = "time"
    value: str = "value"
    time_unit: Unit | None = None
    tz: str | None = None
    local_times: tuple[Literal["time", "issued_at", "observed_at"], ...] | None = None
    decimal_scale: int | None = Field(None, ge=-1000, le=1000)

    @field_validator("series", "keep", "local_times", mode="before", check_fields=False)
    @classmethod
    def _one_or_many(cls, given: Any) -> Any:
        return [given] if isinstance(given, str) else given

    @model_validator(mode="after")
    def _usable(self) -> Self:
        if self.tz is not None:
            zone_named(self.tz)
        paths, parts = self.paths(), [part for part in self.name_parts() if isinstance(part, FieldPath)]
        for path in (*parts, paths["time"], paths["value"]):
            if path.may_be_absent:
                raise InputError(f"Every event needs a series, a time and a value. Take the ? off {path.text}.")
        if strangers := [name for name in self.local_times or () if name not in paths]:
            raise InputError(f"local_times names {strangers[0]}, which these events do not have.")
        self.kept()
        return self

    def name_parts(self) -> list[FieldPath | str]:
        """The paths and the fixed text that make up a series' name."""
        template = "/".join(part if "{" in part else f"{{{part}}}" for part in self.series)
        pieces = _PLACEHOLDER.split(template)
        if any(brace in text for text in pieces[::2] for brace in "{}"):
            raise InputError(f'The braces in series = {template!r} do not pair up. Write it like "meter-{{id}}".')
        return [
            FieldPath.parse(piece) if place % 2 else piece for place, piece in enumerate(pieces) if piece or place % 2
        ]

    def paths(self) -> dict[str, FieldPath]:
        """Of every field but the series."""
        names = ("time", "value", "horizon", "issued_at", "observed_at", "lower", "upper")
        return {name: FieldPath.parse(getattr(self, name)) for name in names if name in type(self).model_fields}

    def kept(self) -> dict[str, FieldPath]:
        """By their names in `extra`."""
        return {}

    def moved_fields(self) -> list[str]:
        """Those that are read from elsewhere than under their own names."""
        moved = [name for name, path in self.paths().items() if path.text != name]
        return moved if self.name_parts() == [FieldPath.parse("series")] else ["series", *moved]

    def unit_of(self, field: str) -> Unit | None:
        return getattr(self, f"{field}_unit") or self.time_unit


class LabelMapping(Mapping):
    observed_at: str = "observed_at?"
    observed_at_unit: Unit | None = None


class ForecastMapping(Mapping):
    horizon: str = "horizon?"
    issued_at: str = "issued_at?"
    issued_at_unit: Unit | None = None
    lower: str = "lower?"
    upper: str = "upper?"
    keep: Any = ()

    @field_validator("keep")
    @classmethod
    def _paths_or_a_table(cls, given: Any) -> Any:
        paths = list(given.values()) if isinstance(given, dict) else given
        if not isinstance(paths, list | tuple) or not all(isinstance(path, str) for path in paths):
            raise InputError('keep takes paths, as in keep = ["model", "unit"] or keep = { model = "meta.name" }.')
        return given

    def kept(self) -> dict[str, FieldPath]:
        if isinstance(self.keep, dict):
            return {name: FieldPath.parse(text) for name, text in self.keep.items()}
        kept: dict[str, FieldPath] = {}
        for path in map(FieldPath.parse, self.keep):
            name = path.steps[-1] if path.steps else path.text.removeprefix("$")
            if kept.setdefault(name, path) != path:
                raise InputError(
                    f'Two fields in keep are called {name}. Name them: keep = {{ other = "{path.text}" }}.'
                )
        return kept


class Mappings(BaseModel):
    """The table `[input]`."""

    model_config = ConfigDict(extra="forbid", frozen=True, defer_build=True)

    forecasts: ForecastMapping | None = None
    labels: LabelMapping | None = None
