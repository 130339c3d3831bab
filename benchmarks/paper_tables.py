"""Regenerates the five tables of the ECI paper, beside the figures printed there.

Usage: python benchmarks/paper_tables.py FOLDER

FOLDER holds the paper's forecasts and expected.csv, which gives each cell's rate, window and printed figures.
"""

import argparse
import csv
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from eci_stream import Calibration, replay

TABLES = {
    "amzn": "Amazon stock",
    "googl": "Google stock",
    "elec2": "Electricity demand",
    "delhi": "Delhi temperature",
    "changepoint": "Synthetic changepoints",
}
# The integrator's saturation C and gain K, as the authors set them.
PID = {"amzn": (1, 200), "googl": (1, 100), "elec2": (5, 10), "delhi": (5, 10), "changepoint": (1, 200)}
FIGURES = ("coverage", "mean_width", "median_width")


def read(path: Path) -> list[dict[str, str]]:
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


def calibration_of(cell: dict[str, str]) -> Calibration:
    if cell["method"] == "pid":
        saturation, gain = PID[cell["file"].split("_")[0]]
        return Calibration("pid", window=int(cell["window"]), saturation=saturation, gain=gain)
    return Calibration(cell["method"], rate=float(cell["rate"]), window=int(cell["window"]))


def measure(path: Path, calibration: Calibration, skip: int) -> tuple[float, float, float]:
    """Coverage in percent after the first `skip` rows, and mean and median width over all rows, as in the paper."""
    forecast, actual = np.array([(row["forecast"], row["actual"]) for row in read(path)], dtype=float).T
    result = replay(forecast=forecast, actual=actual, calibration=calibration)
    lower, upper = result.bounds()
    widths = upper - lower  # The paper counts an unbounded interval as infinitely wide; `score` leaves it out.
    return 100 * result.score(rows=slice(skip, None)).coverage, float(widths.mean()), float(np.median(widths))


def table(folder: Path, cells: list[dict[str, str]]) -> Iterator[str]:
    yield f"{'':24}{'coverage %':>20}{'mean width':>20}{'median width':>20}"
    yield f"{'model':10}{'method':14}" + f"{'here':>11}{'paper':>9}" * len(FIGURES)
    for cell in cells:
        model = Path(cell["file"]).stem.split("_")[1]
        measured = measure(folder / cell["file"], calibration_of(cell), int(cell["skip"]))
        width_digits = 3 if cell["file"].startswith("elec2") else 2
        yield f"{model:10}{cell['method']:14}" + "".join(
            f"{value:11.{digits}f}{float(cell[f'printed_{figure}']):9.{digits}f}"
            for figure, value, digits in zip(FIGURES, measured, (1, width_digits, width_digits), strict=True)
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    if not (folder / "expected.csv").is_file():
        parser.error(f"{folder} holds no expected.csv. Name the folder with the paper's data.")
    cells = read(folder / "expected.csv")
    for prefix, title in TABLES.items():
        print(title, *table(folder, [cell for cell in cells if cell["file"].startswith(prefix)]), sep="\n", end="\n\n")


if __name__ == "__main__":
    main()
