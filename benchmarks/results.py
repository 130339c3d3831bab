"""Results, and their form as Markdown."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from math import floor, log10
from typing import Any, Literal

Target = tuple[Literal["≤", "≥"], float]

HEADING = "| Measure | eci-stream | Compared with | Result | Target | Met |\n|---|---|---|---|---|---|"


@dataclass(frozen=True)
class Result:
    measure: str
    value: float
    unit: str = "×"  # noqa: RUF001
    ours: object = ""
    compared_with: str = ""
    target: Target | None = None
    samples: dict[str, Any] = field(default_factory=dict)  # every run behind the medians

    @property
    def met(self) -> bool | None:
        if self.target is None:
            return None
        sign, bound = self.target
        return self.value <= bound if sign == "≤" else self.value >= bound

    def row(self) -> str:
        unit = self.unit if len(self.unit) == 1 and not self.unit.isalpha() else f" {self.unit}"
        target = f"{self.target[0]} {self.target[1]:g}{unit}" if self.target else ""
        met = {None: "", True: "yes", False: "**no**"}[self.met]
        return table_row([self.measure, self.ours, self.compared_with, figure(self.value) + unit, target, met])

    def as_json(self) -> dict[str, Any]:
        return vars(self) | {"ours": str(self.ours), "met": self.met}


def table_row(cells: Iterable[object]) -> str:
    return "| " + " | ".join(" ".join(str(cell).split()).replace("|", "\\|") for cell in cells) + " |"


def figure(value: float) -> str:
    """Three significant digits, and no exponent."""
    if not value:
        return "0"
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.{max(2 - floor(log10(abs(rounded))), 0)}f}"
