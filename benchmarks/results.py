"""Results, and their form as Markdown."""

from collections.abc import Iterable
from dataclasses import dataclass, field
from math import floor, log10
from typing import Any

HEADING = "| Measure | eci-stream | Compared with | Result |\n|---|---|---|---|"


@dataclass(frozen=True)
class Result:
    measure: str
    value: float
    unit: str = "×"  # noqa: RUF001
    ours: object = ""
    compared_with: str = ""
    samples: dict[str, Any] = field(default_factory=dict)  # every run behind the medians
    spread: tuple[float, float] | None = None  # the least and the most of the turns

    def row(self) -> str:
        unit = self.unit if len(self.unit) == 1 and not self.unit.isalpha() else f" {self.unit}"
        spread = f" ({' to '.join(map(figure, self.spread))})" if self.spread else ""
        return table_row([self.measure, self.ours, self.compared_with, figure(self.value) + unit + spread])

    def as_json(self) -> dict[str, Any]:
        return vars(self) | {"ours": str(self.ours)}


def table_row(cells: Iterable[object]) -> str:
    return "| " + " | ".join(" ".join(str(cell).split()).replace("|", "\\|") for cell in cells) + " |"


def figure(value: float) -> str:
    """Three significant digits, and no exponent."""
    if not value:
        return "0"
    rounded = float(f"{value:.3g}")
    return f"{rounded:,.{max(2 - floor(log10(abs(rounded))), 0)}f}"
