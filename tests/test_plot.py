"""What the pictures show, read back from their artists."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxmc as mc
from jaxmc import plot
from tests.checks import KEY, raises_status

RNG = np.random.default_rng(0)
DRAWS = RNG.normal(size=(20_000, 2)).astype(np.float32)


def histogram_mean(ax):
    return sum(bar.get_center()[0] * bar.get_height() * bar.get_width() for bar in ax.patches)


def run_filter(observations, **options):
    move = lambda x, t: mc.Normal(x, 1)
    seen = lambda x, y, t: jnp.where(y > 99, -jnp.inf, -jnp.sum((x - y) ** 2))
    return mc.particle_filter(
        KEY, mc.Normal(np.zeros(2)), move, seen, observations, 999, throw=False, **options
    )


def test_plots_draw_on_the_axes_given_and_refuse_vectors():
    ax = Figure().subplots()
    assert plot.running_estimate(np.arange(101.0), exact=50, ax=ax) is ax
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(50)
    with pytest.raises(ValueError, match="one scalar per draw"):
        plot.draws(np.zeros((9, 2)), ax=ax)


def test_the_legend_hides_none_of_the_envelope():
    figure = Figure(layout="constrained")
    batch = mc.rejection_batch(KEY, jnp.log, mc.Uniform(), 100, log_bound=0)
    ax = plot.envelope(batch, jnp.log, mc.Uniform(), ax=figure.subplots())
    figure.draw_without_rendering()
    assert not ax.get_legend().get_window_extent().overlaps(ax.get_window_extent())


def test_pairs_follow_the_weights():
    weighted = mc.WeightedSample({"a": DRAWS[:, 0], "b": DRAWS[:, 1:]}, DRAWS[:, 0] / 2)
    grid = plot.pairs(weighted)
    assert (grid[1, 0].get_xlabel(), grid[1, 0].get_ylabel()) == ("a", "b[0]")
    assert [histogram_mean(ax) for ax in grid.diagonal()] == pytest.approx([0.5, 0], abs=0.04)
    mesh = grid[1, 0].collections[0]
    corners = mesh.get_coordinates()
    centres = (corners[1:, 1:] + corners[:-1, :-1]) / 2
    mean = np.tensordot(mesh.get_array().filled(0), centres)
    assert list(mean) == pytest.approx([0.5, 0], abs=0.04) and not grid[0, 1].get_visible()


@pytest.mark.parametrize(
    "draws",
    [DRAWS[:1], DRAWS[:, 0], DRAWS * [1, 0], DRAWS > 0, DRAWS[:99] * 1e-20, np.round(DRAWS * 50)],
    ids=["one draw", "a scalar", "a constant", "booleans", "tiny", "counts"],
)
def test_pairs_of_awkward_draws_show_their_mass(draws):
    grid = plot.pairs(draws)
    grid[0, 0].figure.draw_without_rendering()
    for ax, x in zip(grid.diagonal(), np.reshape(draws, (len(draws), -1)).T, strict=True):
        low, high = ax.get_xlim()
        assert histogram_mean(ax) == pytest.approx(x.mean(), abs=(high - low) / 10)


def test_pairs_mark_a_doubt_and_refuse_what_they_cannot_show():
    collapsed = mc.WeightedSample(DRAWS, 50 * DRAWS[:, 0])
    assert plot.pairs(collapsed)[0, 0].get_title("left").endswith("unreliable")
    wide = DRAWS.reshape(-1, 20)
    assert plot.pairs(wide, coordinates=[3, "x[19]"])[1, 0].get_ylabel() == "x[19]"
    for draws, options, match in [
        (wide, {}, "coordinates="),
        (wide, {"coordinates": ["y"]}, "no coordinate is 'y'"),
        (DRAWS * np.nan, {}, "finite"),
        (DRAWS[:0], {}, "one or more"),
        (DRAWS, {"axes": Figure().subplots(2)}, "2 by 2"),
    ]:
        with pytest.raises(ValueError, match=match):
            plot.pairs(draws, **options)
    with raises_status(mc.Status.NAN_DENSITY):
        plot.pairs(mc.WeightedSample(DRAWS, DRAWS[:, 0] * np.nan))
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(plot.pairs)(DRAWS)


def test_a_filter_shows_its_means_its_ess_and_where_it_failed():
    result = run_filter([0.0, 1.0, 2.0, 2.5])
    upper, lower = plot.filtered(result)
    np.testing.assert_array_equal([line.get_ydata() for line in upper.lines], result.means.T)
    np.testing.assert_array_equal(lower.lines[0].get_ydata(), result.ess)
    np.testing.assert_array_equal(lower.lines[2].get_xdata(), np.flatnonzero(result.resampled))
    assert plot.filtered(run_filter([0.0, 1.0, 100.0, 2.0]))[0].get_title() == "failed at step 2"
    with pytest.raises(TypeError, match="one FilterResult"):
        plot.filtered(result.means)


@pytest.mark.extended
def test_a_filter_with_a_history_shows_its_quantiles_as_far_as_it_got():
    result = run_filter([0.0, 1.0, 100.0, 2.0], keep_history=True)
    bands = plot.filtered(result)[0].collections
    assert len(bands) == 4
    corners = bands[0].get_paths()[0].vertices
    assert set(corners[:, 0]) == {0, 1}
    # After one observation, each coordinate is normal with a variance of 1 / 3.
    assert np.ptp(corners[corners[:, 0] == 0, 1]) == pytest.approx(2 * 1.645 / 3**0.5, abs=0.2)


def test_heavy_tails_do_not_squeeze_the_bulk_into_one_bin():
    bars = plot.pairs(RNG.standard_cauchy(50_000).astype(np.float32))[0, 0].patches
    assert max(bar.get_height() * bar.get_width() for bar in bars) < 0.7
