"""Matches a header row to the roles that columns play."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from functools import cached_property

from eci_stream.files.cells import MISSING, Cell, text_of
from eci_stream.files.options import FileOptions

# For each role: its flag, and the headers that need no flag, the contract's first.
ROLES = {
    "time": ("--time-col", ("time", "ds", "timestamp", "datetime", "date")),
    "forecast": ("--forecast-col", ("forecast", "yhat", "y_hat")),
    "actual": ("--actual-col", ("actual", "y")),
    "series": ("--series-col", ("series", "unique_id")),
    "horizon": ("--horizon-col", ("horizon",)),
    "issued_at": ("--issued-col", ("issued_at", "cutoff")),
    "observed_at": ("--observed-col", ("observed_at",)),
    "lower": ("--lower-col", ("forecast_lower",)),
    "upper": ("--upper-col", ("forecast_upper",)),
}
ALL_ROLES = frozenset(ROLES)
FORECAST_ROLES = ALL_ROLES - {"actual", "observed_at"}
LABEL_ROLES = frozenset({"time", "series", "actual", "observed_at"})

NOT_A_MODEL = re.compile(r"|y|index|fold|unnamed: \d+|.*-(lo-|hi-|q-|ql)[\d.]+", re.IGNORECASE)

_NUMBER_ROLES = ("forecast", "actual", "lower", "upper")
_NUMBER = re.compile(r"\W{0,3}\d[\d\s.,']*(e[+-]?\d+)?\W{0,3}", re.IGNORECASE)
_LISTED = 25


@dataclass
class Header:
    """A row taken as the header. It is the header if nothing is wrong with it."""

    names: list[str]
    # The next few rows, which show what a column holds.
    below: Sequence[Sequence[Cell]] = ()
    places: dict[str, list[int]] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)

    def used(self) -> list[int]:
        return sorted({place for places in self.places.values() for place in places})

    def unused(self) -> list[int]:
        used = self.used()
        return [place for place in range(len(self.names)) if place not in used]

    def listing(self) -> str:
        names = [repr(name[:70]) for name in self.names if name]
        return f"The columns are {', '.join(names[:_LISTED])}{', ...' if len(names) > _LISTED else '.'}"

    def find(self, wanted: str) -> list[int]:
        exact = [place for place, name in enumerate(self.names) if name == wanted.strip()]
        key = header_key(wanted)
        return exact or [place for place, other in enumerate(self._keys) if other == key]

    def holds_words(self, place: int) -> bool:
        """Whether the column has text in every row below that is neither a number nor a word for a missing one."""
        rows = [cells for cells in self.below if any(map(text_of, cells))]
        texts = [text_of(cells[place]) for cells in rows if place < len(cells) == len(rows[0])]
        return bool(texts) and all(text.lower() not in MISSING and not _NUMBER.fullmatch(text) for text in texts)

    @cached_property
    def _keys(self) -> list[str]:
        return list(map(header_key, self.names))


def header_key(name: str) -> str:
    """A header without its case, accents, spaces and underscores."""
    letters = unicodedata.normalize("NFKD", name[:1000].lstrip("# ")).casefold()
    return "".join(c for c in letters if c not in "_-'\"" and unicodedata.category(c)[0] not in "MZC")


def given_names(options: FileOptions) -> dict[str, Sequence[str]]:
    given = [options.time_col, options.forecast_col, options.actual_col, options.series_col, options.horizon_col]
    given += [options.issued_col, options.observed_col, options.lower_col, options.upper_col]
    return {
        role: [names] if names and isinstance(names, str) else names or []
        for role, names in zip(ROLES, given, strict=True)
    }


def match_header(
    names: list[str], below: Sequence[Sequence[Cell]], options: FileOptions, roles: frozenset[str]
) -> Header:
    header = Header(names, below)
    for role, wanted in given_names(options).items():
        if role not in roles:
            continue
        flag, usual = ROLES[role]
        if roles != ALL_ROLES:
            # With two files, each takes those of the given time and series columns that it has.
            has_some = role in ("time", "series") and any(header.find(name) for name in (*wanted, *usual))
            if has_some or (role == "series" and options.series):
                wanted = [name for name in wanted if header.find(name)]
            usual += ("value",) if role in ("forecast", "actual") else ()
        for name in wanted or _usual_names(header, usual):
            found = header.find(name)
            if len(found) > 1 and role in _NUMBER_ROLES:
                found = [place for place in found if not header.holds_words(place)] or found
            if len(found) == 1:
                header.places.setdefault(role, []).append(found[0])
            elif found:
                numbers = " and ".join(str(place + 1) for place in found)
                header.problems.append(
                    f"columns {numbers} are both named {name!r}. Rename one, and name it with {flag}."
                )
            else:
                hint = "".join(f" Did you mean {close!r}?" for close in get_close_matches(name, names, n=1))
                if role == "series" and roles != ALL_ROLES and not hint:
                    hint = " If this file is of one series, give its name with --series."
                header.problems.append(f"there is no column {name!r}, which {flag} names.{hint} {header.listing()}")
    if "forecast" in roles and "forecast" not in header.places and header.find("ds") and not options.forecast_col:
        _take_model_column(header)
    if not header.problems:
        _require(header, roles)
    return header


def _usual_names(header: Header, usual: Sequence[str]) -> list[str]:
    first = next((name for name in usual if header.find(name)), None)
    if first == "time" and header.find("date"):
        return ["time", "date"]
    return [first] if first else []


def _take_model_column(header: Header) -> None:
    """The Nixtla libraries name the forecast's column after the model."""
    models = [place for place in header.unused() if not NOT_A_MODEL.fullmatch(header.names[place])]
    if len(models) > 1:
        models = [place for place in models if not header.holds_words(place)]
    if len(models) == 1:
        header.places["forecast"] = models
        header.notices.append(f"took {header.names[models[0]]!r} as the forecast. --forecast-col names another column.")


def _require(header: Header, roles: frozenset[str]) -> None:
    values = [role for role in ("forecast", "actual") if role in roles]
    missing = [] if "time" in header.places else ["time"]
    missing += [] if any(role in header.places for role in values) else values
    if missing:
        flags = " and ".join(ROLES[role][0] for role in missing)
        header.problems.append(f"found no {' or '.join(missing)} column. Name yours with {flags}. {header.listing()}")
        return
    if ("lower" in header.places) != ("upper" in header.places):
        header.problems.append("a band needs both its bounds. Name them with --lower-col and --upper-col.")
    unused = {header_key(header.names[place]): place for place in header.unused()}
    for role, (flag, usual) in ROLES.items():
        if role in roles and role not in header.places:
            fitting = [
                key for key, place in unused.items() if role not in _NUMBER_ROLES or not header.holds_words(place)
            ]
            for close in get_close_matches(header_key(usual[0]), fitting, n=1, cutoff=0.8):
                header.notices.append(
                    f"the column {header.names[unused[close]]!r} is ignored. If it is {usual[0]}, give it to {flag}."
                )
