"""Matches a header row to the roles that columns play."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches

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

_NOT_A_MODEL = re.compile(r"|index|unnamed: \d+|.*-(lo|hi)-[\d.]+", re.IGNORECASE)
_LISTED = 25


@dataclass
class Header:
    """A row taken as the header. It is the header if nothing is wrong with it."""

    names: list[str]
    places: dict[str, list[int]] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    notices: list[str] = field(default_factory=list)

    def unused(self) -> list[int]:
        used = {place for places in self.places.values() for place in places}
        return [place for place in range(len(self.names)) if place not in used]

    def listing(self) -> str:
        names = [repr(name[:70]) for name in self.names if name]
        return f"The columns are {', '.join(names[:_LISTED])}{', ...' if len(names) > _LISTED else '.'}"

    def find(self, wanted: str) -> list[int]:
        exact = [place for place, name in enumerate(self.names) if name == wanted.strip()]
        key = header_key(wanted)
        return exact or [place for place, name in enumerate(self.names) if header_key(name) == key]


def header_key(name: str) -> str:
    """A header without its case, accents, spaces and underscores."""
    letters = unicodedata.normalize("NFKD", name.lstrip("# ")).casefold()
    return "".join(c for c in letters if c not in "_-'\"" and unicodedata.category(c)[0] not in "MZC")


def given_names(options: FileOptions) -> dict[str, Sequence[str]]:
    single = [options.forecast_col, options.actual_col, options.series_col, options.horizon_col]
    single += [options.issued_col, options.observed_col, options.lower_col, options.upper_col]
    return dict(zip(ROLES, [options.time_col, *([name] if name else [] for name in single)], strict=True))


def match_header(names: list[str], options: FileOptions, roles: frozenset[str]) -> Header:
    header = Header(names)
    for role, wanted in given_names(options).items():
        if role not in roles:
            continue
        flag, usual = ROLES[role]
        if roles != ALL_ROLES:
            # With two files, each takes those of the given time and series columns that it has.
            if role in ("time", "series") and any(header.find(name) for name in (*wanted, *usual)):
                wanted = [name for name in wanted if header.find(name)]
            usual += ("value",) if role in ("forecast", "actual") else ()
        for name in wanted or _usual_names(header, usual):
            found = header.find(name)
            if len(found) == 1:
                header.places.setdefault(role, []).append(found[0])
            elif found:
                numbers = " and ".join(str(place + 1) for place in found)
                header.problems.append(
                    f"columns {numbers} are both named {name!r}. Rename one, and name it with {flag}."
                )
            else:
                hint = "".join(f" Did you mean {close!r}?" for close in get_close_matches(name, names, n=1))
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
    models = [place for place in header.unused() if not _NOT_A_MODEL.fullmatch(header.names[place])]
    models = [place for place in models if header_key(header.names[place]) != "y"]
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
    unused = {header_key(header.names[place]): header.names[place] for place in header.unused()}
    for role, (flag, usual) in ROLES.items():
        if role in roles and role not in header.places:
            for close in get_close_matches(header_key(usual[0]), unused, n=1, cutoff=0.8):
                header.notices.append(
                    f"the column {unused[close]!r} is ignored. If it is {usual[0]}, give it to {flag}."
                )
