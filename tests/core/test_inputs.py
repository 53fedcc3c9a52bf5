import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
from jax.tree_util import Partial

import jaxmc as mc
from jaxmc._core.conversion import as_data
from tests.checks import KEY, standard_normal

MODEL = mc.Normal(), lambda x, t: mc.Normal(x, 1), lambda x, y, t: -((x - y) ** 2)
GAPPED = [
    np.ma.masked_equal([0, 1, -999, 2], -999),
    [0, 1, None, 2],
    pd.Series([0, 1, None, 2], dtype="Int64"),
    pd.Series([0.0, 1.0, pd.NA, 2.0]),
]
ONE = mc.WeightedSample([1.0], [0.0])
TIMES = 1.7e9 + np.arange(600)


def applied(function, *data):
    return ONE.map(Partial(function, *data)).samples[0]


def test_gaps_are_missing_observations():
    run = lambda y: mc.particle_filter(KEY, *MODEL, y, 500).log_likelihood
    assert {float(run(y)) for y in GAPPED} == {float(run([0, 1, np.nan, 2]))}
    rows = as_data("y", [[0, None], None, [1, 2]], may_miss=True)
    np.testing.assert_equal(rows, [[0, np.nan], [np.nan, np.nan], [1, 2]])


@pytest.mark.parametrize("gapped", GAPPED)
def test_gaps_are_refused_by_name_where_they_have_no_meaning(gapped):
    calls = {
        "loc": mc.Normal,
        "probs": lambda x: mc.Categorical(probs=x),
        "log_weights": mc.ess,
        "samples": lambda x: mc.WeightedSample(x, np.zeros(4)),
        "a": lambda x: mc.random.choice(KEY, x),
    }
    if not isinstance(gapped, pd.Series):
        four = mc.WeightedSample(np.zeros(4), np.zeros(4))
        calls["strata"] = lambda x: mc.resample(KEY, four, strata=x)
    if not isinstance(gapped, list):
        calls["the data inside f"] = lambda x: applied(lambda data, m: jnp.sum(m * data), x)
    for name, call in calls.items():
        with pytest.raises(ValueError, match=f"^{name} has 1 missing"):
            call(gapped)


def test_pandas_and_numpy_data_inside_a_partial():
    frame = pd.DataFrame({"x": [1.0, 2.0], "y": [3, 5]})
    column = frame["x"].copy()
    squares = lambda data, m: jnp.sum((data - m) ** 2)
    assert applied(squares, column) == applied(squares, np.ma.array([1.0, 2.0])) == 1
    column[1] = 4.0
    assert applied(squares, column) == 9
    assert applied(lambda d, m: jnp.sum(d @ jnp.stack([m, m])), frame) == 11
    assert applied(lambda d, m: jnp.sum(d["y"] - m * d.x), frame) == 5
    # Its own methods keep their meaning: pandas divides by n - 1.
    assert applied(lambda d, m: m * d["y"].var() + d.to_numpy()[0, 0], frame) == 3


def test_a_map_may_return_keys():
    assert ONE.map(lambda x: jax.random.key(0)).samples.dtype == KEY.dtype


def test_values_that_32_bits_would_change_name_x64():
    ids = np.array([3_000_000_000, 7])
    for call in (
        lambda: mc.WeightedSample(ids, np.zeros(2)),
        lambda: mc.random.choice(KEY, ids),
        lambda: applied(jnp.multiply, ids),
        lambda: applied(jnp.subtract, TIMES),
        lambda: mc.WeightedSample([1e-60, 2e-60], np.zeros(2)),
        lambda: mc.particle_filter(KEY, *MODEL, TIMES, 8),
        lambda: mc.Uniform(TIMES[0], TIMES[-1]),
        lambda: mc.Normal(TIMES[50], 10),
        lambda: mc.Normal(0, 1e-60),
        lambda: mc.random.uniform(KEY, minval=TIMES[0], maxval=TIMES[-1]),
        lambda: mc.numerical_inverse(jnp.zeros_like, TIMES[0], TIMES[-1]),
    ):
        with pytest.raises(ValueError, match="x64"):
            call()
    assert mc.Uniform(0, 1.7e9 + 1).high == np.float32(1.7e9) and mc.Normal(0.1, 1e-12).loc > 0
    for harmless in (np.array([1, 1 + 1e-12]), np.array([1e-60, 1]), TIMES[0] + 1e5 * np.arange(2)):
        assert np.allclose(mc.WeightedSample(harmless, np.zeros(2)).samples, harmless)


def test_x64_holds_them(x64):
    assert mc.WeightedSample([3_000_000_000], [0]).samples[0] == 3_000_000_000
    assert mc.Uniform(TIMES[0], TIMES[-1]).high == TIMES[-1]


def test_probs_stand_in_for_logits():
    parts = [mc.Normal(-50, 1), mc.Normal(50, 1)]
    for distribution in (
        mc.Categorical(probs=[1, 3]),
        mc.Mixture(probs=[0.25, 0.75], components=parts),
    ):
        assert distribution.cdf(0.0) == pytest.approx(0.25)
    derivative = jax.grad(lambda p: mc.Categorical(probs=p).log_prob(1))(np.float32([0, 0.5, 0.5]))
    np.testing.assert_allclose(derivative[1:], [1, -1], atol=1e-6)
    with pytest.raises(TypeError, match="not both"):
        mc.Categorical([0, 0], probs=[1, 1])
    for bad in ([0, 0], [-1, 2]):
        with pytest.raises(ValueError, match=r"^probs must"):
            mc.Mixture(parts, probs=bad)


def test_an_error_inside_a_users_function_says_what_it_was_called_with():
    batched, pair = lambda x, *_: jnp.sum(x, axis=1), mc.Normal(np.zeros(2))
    calls = {
        "log_target": lambda: mc.rejection_sample(KEY, batched, pair, 8),
        "f": lambda: mc.expectation(KEY, batched, pair, 8, log_target=standard_normal),
        "forward": lambda: mc.Transformed(pair, batched, batched).sample(KEY),
        "log_likelihood": lambda: mc.particle_filter(KEY, pair, MODEL[1], batched, [0.0], 8),
    }
    for name, call in calls.items():
        with pytest.raises(ValueError, match="out of bounds") as caught:
            call()
        (note,) = (note for note in caught.value.__notes__ if "one point" in note)
        assert f"calls {name} with" in note and "float32 of shape (2,)" in note


def test_messages_name_the_callers_own_arguments():
    for name, call in {
        "lower and upper": lambda: mc.vegas_proposal(KEY, jnp.sin, 1, 0, 100),
        r"domain\[0\] and domain\[1\]": lambda: mc.hit_or_miss(KEY, jnp.sin, (1, 0), 9, f_max=1),
        r"x0\['a'\]": lambda: mc.laplace_proposal(jnp.sin, {"a": "one"}),
        "p": lambda: mc.random.choice(KEY, 2, p=[0, 0]),
    }.items():
        with pytest.raises((ValueError, TypeError), match=f"^{name} must"):
            call()


def test_data_of_the_other_byte_order():
    x = np.arange(4, dtype=np.float32)
    swapped, normal = x.astype(x.dtype.newbyteorder()), mc.Normal(0, 2)
    np.testing.assert_array_equal(normal.log_prob(swapped), normal.log_prob(x))
    np.testing.assert_array_equal(mc.WeightedSample(swapped, swapped).samples, x)
    total = mc.expectation(KEY, Partial(lambda data, _: data.sum(), swapped), normal, 8)
    assert total.value == 6


@pytest.mark.parametrize("column", [[0.0, None, 2.0], [0, None, 2], [True, None, False]])
def test_a_polars_null_is_missing(column):
    for table in (pl.Series(column), pl.DataFrame({"a": column, "b": [1.0, 2, 3]})):
        with pytest.raises(ValueError, match="1 missing entries"):
            as_data("table", table)
        assert np.isnan(as_data("table", table, may_miss=True)).sum() == 1
    assert np.isnan(as_data("table", pl.Series([0.0, np.nan]))[1])
