"""`version_1.pickle` holds one of each result, as release 0.1.0 pickled them.

`version_1_distributions.pickle` holds distributions, each with a point and its log-density.
`version_1_groups.pickle` holds samples whose points depend on each other, each with its mean.
`version_2.pickle` holds results of the next release, derived estimates and batches among them.
`version_2_distributions.pickle` holds every kind of distribution of that release: its pickle, a
point, the log-density there, and its repr. `stored_models.py` has the functions that they name.
"""

import os
import pickle
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

import jaxmc as mc
from jaxmc.importance._weighted import data_of
from tests.checks import near
from tests.distributions.libraries import library


@pytest.fixture(scope="module")
def stored():
    return pickle.loads(Path(__file__).with_name("version_1.pickle").read_bytes())


def test_old_results_open_as_whole_pytrees_with_no_doubt(stored):
    for name, old in stored.items():
        copy = pickle.loads(pickle.dumps(jax.tree.map(np.asarray, old)))
        assert jax.tree.structure(copy) == jax.tree.structure(old), name
    for name in ("estimate", "on_device", "rejection", "fit", "filter", "smc"):
        assert stored[name].check().doubt == 0 and "doubt" not in repr(stored[name])
    assert repr(stored["estimate"]) == "0.336 ± 0.019"
    assert jax.vmap(lambda estimate: estimate.doubt)(stored["estimates"]).tolist() == [0] * 3
    assert stored["vegas"].log_prob(0.3) == pytest.approx(-0.34818995, abs=1e-6)


@pytest.mark.extended
def test_old_distributions_keep_their_densities_and_still_draw():
    dists = pickle.loads(Path(__file__).with_name("version_1_distributions.pickle").read_bytes())
    for name, (dist, point, log_prob) in dists.items():
        assert dist.log_prob(point) == pytest.approx(log_prob, abs=1e-6), name
        drawn = jax.eval_shape(dist.sample, jax.random.key(0))
        assert jax.tree.map(np.shape, drawn) == jax.tree.map(np.shape, point), name


@pytest.mark.extended
def test_old_samples_give_the_estimates_that_they_gave(stored):
    samples = [stored[name] for name in ("weighted", "sobol", "resampled")]
    samples += [stored["filter"].final, stored["smc"].weighted]
    means = [-0.06823642, 0.029650845, -0.012858927, 0.25557205, -0.0044801235]
    np.testing.assert_allclose([s.expectation().value for s in samples], means, atol=1e-6)
    assert mc.resample(jax.random.key(0), samples[2]).doubt == 0


@pytest.mark.parametrize(
    ("name", "kind"),
    [
        ("antithetic", "paired"),
        ("antithetic, resampled", "independent"),
        ("iid, resampled", "independent"),
        ("sobol", "replicated"),
        ("sobol, resampled", "replicated"),
        ("midpoint", "replicated"),
    ],
)
def test_old_groups_keep_their_kind_and_degrees_of_freedom(name, kind):
    samples = pickle.loads(Path(__file__).with_name("version_1_groups.pickle").read_bytes())
    sample, mean = samples[name]
    assert data_of(sample).groups.kind == kind and data_of(sample).dof == mean.dof
    assert np.isfinite(sample.expectation().stderr) == np.isfinite(mean.stderr)


@pytest.fixture(scope="module")
def second():
    return pickle.loads(Path(__file__).with_name("version_2.pickle").read_bytes())


def test_derived_estimates_of_version_2_remember_the_runs_behind_them(second):
    a, b = second["a"], second["b"]
    assert (repr(a), a.dof, b.dof) == ("0.500 ± 0.012", np.inf, 7)
    product = second["ratio"] * (a + b)  # This is a again.
    assert product.stderr == pytest.approx(second["stderr of ratio times sum"], rel=1e-3)
    assert (product - a).stderr < 1e-3 * a.stderr
    assert (second["first"] + second["vector"][1]).stderr == near(
        second["vector"].stderr.sum(), 1e-4
    )
    runs = second["runs"]
    np.testing.assert_allclose((second["doubled_runs"] - runs).stderr, runs.stderr, rtol=1e-3)
    assert second["shifted_runs"][1].stderr == near(np.hypot(runs[1].stderr, a.stderr))
    assert runs[2].dof == 7


@pytest.mark.extended
def test_samples_of_version_2_give_the_estimates_that_they_gave(second):
    for name, (value, stderr) in second["means"].items():
        sample = second[name].final if name == "filter" else second[name]
        mean = sample.expectation()
        assert mean.value == pytest.approx(value, abs=1e-6), name
        # The inflation of the error of SMC's replicates has been refitted.
        assert mean.stderr == pytest.approx(stderr, rel=0.15 if name == "smc" else 1e-4), name
        assert (mean - sample.expectation()).stderr == 0
    assert mc.resample(jax.random.key(0), second["samples"][1]).log_normalizer.stderr > 0
    assert (
        second["rejection"].weighted.log_normalizer.stderr
        == second["rejection"].log_normalizer.stderr
    )


def test_classes_are_still_where_old_programs_import_them():
    from jaxmc.distributions.base import Distribution
    from jaxmc.importance.weighted import WeightedSample

    assert (Distribution, WeightedSample) == (mc.Distribution, mc.WeightedSample)
    assert mc.distributions.elementary.Normal is mc.Normal


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore::DeprecationWarning")
def test_other_libraries_distributions_open_in_another_process(tmp_path):
    parts = [library(name).Normal(3.0, 0.5) for name in ("numpyro", "distrax", "tfp")]
    (tmp_path / "dist").write_bytes(pickle.dumps(mc.Mixture([0, 0, 0], parts)))
    script = "import pickle, sys; print(pickle.load(open(sys.argv[1], 'rb')).log_prob(3.0))"
    for seed in "12":  # It sets the order of NumPyro's fields.
        environment = {**os.environ, "PYTHONHASHSEED": seed}
        printed = subprocess.check_output(
            [sys.executable, "-c", script, tmp_path / "dist"], env=environment
        )
        assert float(printed) == pytest.approx(-0.2257914, abs=1e-6)


DISTRIBUTIONS = pickle.loads(
    Path(__file__).with_name("version_2_distributions.pickle").read_bytes()
)


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize("name", DISTRIBUTIONS)
def test_distributions_of_version_2_keep_their_densities_and_still_draw(name):
    if name == "NumPyro":
        library("numpyro")
    pickled, point, log_prob, text = DISTRIBUTIONS[name]
    opened = pickle.loads(pickled)
    assert repr(opened) == text
    dist = pickle.loads(pickle.dumps(getattr(opened, "proposal", opened)))
    dist = mc.Product(dist) if isinstance(dist, dict) else dist
    assert dist.log_prob(point) == pytest.approx(log_prob, abs=1e-5)
    drawn = jax.eval_shape(dist.sample, jax.random.key(0))
    assert jax.tree.map(np.shape, drawn) == jax.tree.map(np.shape, point)
