"""The calibration study of `benchmarks/intervals.py`, on a sample of its rows."""

import itertools

import calibration
import inflation
import pytest

from tests.checks import keys

pytestmark = pytest.mark.extended
RUNS = 1000


# Each estimator with one kind of points in turn, so that every estimator and every kind is met.
ESTIMATOR_ROWS = list(zip(calibration.ESTIMATORS, itertools.cycle(calibration.POINTS)))
SAMPLE_ROWS = [name for i, name in enumerate(calibration.SAMPLES) if i % 5 == 0 or "smc" in name]


def is_plain(cell):
    """Clear of each limit, so it needs no more runs. One that misses 9% seldom seems so."""
    is_borderline = 0.008 < cell.warnings < 0.2 or 5 < cell.width < 7
    return cell.silent_misses < 0.055 and not is_borderline


def assert_calibrated(row, doubtful=()):
    assert not {name: cell for name, cell in row.items() if cell.silent_misses > 0.08}
    healthy = {name: cell for name, cell in row.items() if name not in ("heavy-tailed", *doubtful)}
    assert not {name: cell for name, cell in healthy.items() if cell.warnings > 0.02}
    # Far from zero, the value is often exact, and its error is that of rounding.
    assert not {n: c for n, c in healthy.items() if c.width > 6 and n != "far from zero"}


@pytest.mark.parametrize(("name", "points"), ESTIMATOR_ROWS)
@pytest.mark.sampled
def test_estimators(name, points):
    row = calibration.estimator_row(name, points, keys(RUNS), suffices=is_plain)
    # As weights, the ten hits of the rare indicator have collapsed.
    assert_calibrated(row, ["rare"] if "log_normalizer" in name else [])


@pytest.mark.parametrize("name", SAMPLE_ROWS)
@pytest.mark.sampled
def test_weighted_samples(name):
    row = calibration.sample_row(name, keys(RUNS))
    # A state that remembers its start is down to a few dozen lineages, and often none hits that.
    is_inbred = "long memory" in name or "static" in name
    assert_calibrated(row, ["rare"] if is_inbred else [])


@pytest.mark.parametrize("points", ["sobol"])
def test_genz_families(points):
    assert_calibrated(calibration.genz_row(points, keys(RUNS)))


@pytest.mark.parametrize(
    ("name", "points"),
    [("stop-loss", "sobol"), ("Asian call, 6-D", "sobol"), ("softplus", "latin"), ("cosh", "iid")],
)
def test_intervals_are_neither_too_narrow_nor_too_wide_on_held_out_integrands(name, points):
    cell = inflation.cell(inflation.held_out()[name], points, calibration.COUNT, keys(RUNS))
    assert 0.02 <= cell.silent_misses <= 0.08 and cell.width < 1.3 and cell.warnings < 0.01
