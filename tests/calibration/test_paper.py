"""The paper's methods against the authors' results, and against their definitions where there are none."""

import csv
import math
import subprocess
import sys

import numpy as np
import pytest
from scipy.special import expit
from scipy.stats import norm

from benchmarks import paper_tables
from eci_stream import Calibration, replay
from eci_stream.calibration.paper import score_range
from tests.calibration.driving import bounds_for, noise


def columns(rows, *names):
    return np.array([[float(row[name]) for row in rows] for name in names])


@pytest.fixture(scope="module")
def paper(shared_data):
    return shared_data / "paper"


def cells_of(paper, method):
    cells = [cell for cell in paper_tables.read(paper / "expected.csv") if cell["method"] == method]
    assert len(cells) == 15
    return cells


@pytest.mark.parametrize("method", ["ogd", "decay-ogd", "eci", "eci-cutoff", "eci-integral"])
def test_every_bound_matches_the_authors_trace(paper, method):
    trace = [row for row in paper_tables.read(paper / "trace_delhi_theta.csv") if row["method"] == method]
    forecast, actual = columns(paper_tables.read(paper / "delhi_theta.csv"), "forecast", "actual")
    calibration = Calibration(method, rate=float(trace[0]["rate"]), window=int(trace[0]["window"]))
    bounds = replay(forecast=forecast, actual=actual, calibration=calibration).bounds()
    np.testing.assert_allclose(bounds, columns(trace, "lower", "upper"), rtol=0, atol=1e-9)


@pytest.mark.parametrize("method", ["aci", "ogd", "sf-ogd", "decay-ogd", "eci", "eci-cutoff", "eci-integral"])
def test_every_cell_matches_the_authors_code(paper, method):
    for cell in cells_of(paper, method):
        calibration = paper_tables.calibration_of(cell)
        coverage, *widths = paper_tables.measure(paper / cell["file"], calibration, int(cell["skip"]))
        expected = [float(cell["mean_width"]), float(cell["median_width"])]
        assert coverage == pytest.approx(float(cell["coverage"]), abs=0.5), cell["file"]
        assert widths == pytest.approx(expected, rel=0.05 if method == "aci" else 0.002), cell["file"]


@pytest.mark.parametrize("authors_constants", [True, False])
def test_pid_covers_as_printed_and_is_no_wider(paper, authors_constants):
    for cell in cells_of(paper, "pid"):
        default = Calibration("pid", window=int(cell["window"]))
        calibration = paper_tables.calibration_of(cell) if authors_constants else default
        coverage, mean, median = paper_tables.measure(paper / cell["file"], calibration, int(cell["skip"]))
        assert coverage == pytest.approx(float(cell["printed_coverage"]), abs=1), cell["file"]
        assert mean <= 1.1 * float(cell["printed_mean_width"]), cell["file"]
        assert median <= 1.1 * float(cell["printed_median_width"]), cell["file"]


def test_spci_holds_its_level_on_the_papers_data(paper):
    for cell in cells_of(paper, "eci"):
        coverage, _, _ = paper_tables.measure(paper / cell["file"], Calibration("spci"), int(cell["skip"]))
        assert coverage == pytest.approx(90, abs=1), cell["file"]


def test_a_scorecaster_does_as_well_as_the_papers(paper):
    coverage, mean, _ = paper_tables.measure(paper / "elec2_prophet.csv", Calibration("eci", scorecaster=True), 301)
    assert coverage == pytest.approx(90, abs=1)
    assert mean <= 0.193


def test_the_printed_equation_falls_short_of_its_level(paper):
    coverage, _, _ = paper_tables.measure(paper / "delhi_theta.csv", Calibration("eci-printed", window=500), 501)
    assert 70 <= coverage <= 77


def test_one_command_regenerates_the_five_tables(paper):
    output = subprocess.run([sys.executable, paper_tables.__file__, paper], capture_output=True, text=True, check=True)
    tables = output.stdout.strip().split("\n\n")
    assert [len(table.splitlines()) for table in tables] == [3 + 24] * 5
    rows = list(csv.reader(tables[3].splitlines(), delimiter=" ", skipinitialspace=True))
    assert ["theta", "eci", "90.0", "90.0", "6.41", "6.41", "6.27", "6.27"] in rows


@pytest.mark.parametrize("rule", ["printed", "smoothed", "smoothed-ogd"])
@pytest.mark.parametrize("smoother", ["sigmoid", "erf"])
def test_the_printed_rules_follow_their_equations(rule, smoother):
    scores, sharpness, threshold, expected = 3 * noise(60), 0.5, 0.0, []
    for t, score in enumerate(scores):
        expected.append(threshold)
        z = sharpness * (score - threshold)
        smooth, slope = (norm.cdf(z), norm.pdf(z)) if smoother == "erf" else (expit(z), expit(z) * expit(-z))
        feedback = {"printed": (z > 0) + z * slope, "smoothed": smooth + z * slope, "smoothed-ogd": smooth}[rule]
        threshold += 0.1 * (np.ptp(scores[max(t - 20, 0) : t]) if t else 1) * (feedback - 0.1)
    calibration = Calibration(
        "eci-printed", window=20, rule=rule, smoother=smoother, sharpness=sharpness, sides="upper"
    )
    np.testing.assert_allclose(bounds_for(calibration, 0.0, scores)[1][:, 0], expected, atol=1e-9)


def test_a_late_label_is_judged_by_the_threshold_it_was_issued_with():
    # The second label is above the 0 it was issued with, and below the 0.9 that stands when it arrives.
    _, upper = bounds_for(Calibration("ogd", rate=1, sides="upper"), 0.0, [5.0, 0.5, 0.0, 0.0], delay=1)
    assert upper[:, 0] == pytest.approx([0, 0, 0.9, 1.8])


def test_a_saturated_integrator_is_unbounded_above_and_finite_below():
    saturated = Calibration("pid", gain=1, saturation=1e-3, sides="upper")
    _, upper = bounds_for(saturated, 0.0, noise(200))
    assert np.isposinf(upper).any() and (upper < -1000).any() and (upper > -np.inf).all()


def test_aci_takes_its_quantile_from_the_last_3000_scores():
    scores = np.round(noise(7000) + np.linspace(0, 3, 7000), 1)
    _, upper = bounds_for(Calibration("aci", rate=1e-30, sides="upper"), 0.0, scores)
    for t in range(100, 7000, 97):
        assert upper[t, 0] == np.quantile(scores[max(t - 3000, 0) : t], 0.9, method="higher")


@pytest.mark.parametrize("scores", [noise(200), np.round(noise(200)), np.arange(200.0), np.ones(200)])
def test_the_range_is_that_of_the_previous_window(scores):
    memory = np.zeros(score_range.size(7))
    ranges = [score_range.push(memory, 7, t, score) for t, score in enumerate(scores)]
    assert ranges[1:] == [np.ptp(scores[max(t - 7, 0) : t]) for t in range(1, 200)]


@pytest.mark.parametrize("calibration", [Calibration("spci"), Calibration("pid"), Calibration("eci", scorecaster=True)])
def test_methods_that_predict_the_score_gain_from_correlated_errors(calibration):
    errors = np.convolve(noise(6000), 0.95 ** np.arange(100), mode="valid")
    plain, predicted = (
        replay(forecast=np.zeros_like(errors), actual=errors, calibration=entry).score()
        for entry in (Calibration("eci", rate=0.01), calibration)
    )
    assert math.isclose(predicted.coverage, 0.9, abs_tol=0.01)
    assert predicted.winkler < 0.6 * plain.winkler
