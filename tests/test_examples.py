"""The gallery, the experiments, and every example in the manual."""

import csv
import re
import runpy
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib.figure import Figure

import jaxmc as mc
from jaxmc import plot
from tests.checks import KEY, ROOT, beta22

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
EXAMPLES = [
    pytest.param(path, marks=() if path.stem == "pictures" else pytest.mark.extended)
    for path in sorted((ROOT / "examples").glob("[a-z]*.py"))
    if path.stem != "devices"
]
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


@pytest.fixture
def run_script(monkeypatch, tmp_path, capsys):
    def run(path, *arguments):
        monkeypatch.chdir(tmp_path)
        monkeypatch.syspath_prepend(path.parent)
        monkeypatch.setattr(sys, "argv", [str(path), *arguments])
        sys.modules.pop("_report", None)  # Its keys count up from zero in each script.
        with jax.numpy_rank_promotion("allow"):
            runpy.run_path(str(path), run_name="__main__")
        return capsys.readouterr().out

    return run


def python_blocks(page):
    return re.findall(r"```python\n(.*?)```", page.read_text(), re.DOTALL)


@pytest.mark.parametrize("page", filter(python_blocks, PAGES), ids=lambda page: page.name)
def test_the_manuals_examples_run(page, capsys):
    exec("\n".join(python_blocks(page)), {})
    printed = capsys.readouterr().out
    assert printed and ("nan" in printed) == (page.name == "failures.md")


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_the_gallery_agrees_with_its_exact_values(path, run_script, tmp_path):
    assert "exact" in run_script(path) or (tmp_path / "pictures.png").exists()


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("acceptance", "--ball --dims 40 --weights 5000"),
        pytest.param(
            "acceptance", "--dims 2 60 --ratios 1.5 --budget 1e6", marks=pytest.mark.extended
        ),
        pytest.param("acceptance", "--orthant --dims 10 --limit 4", marks=pytest.mark.extended),
        ("convergence", "--dims 2 --powers 8 12 --methods grid"),
        ("resampling", "--particles 2000 --repeats 20 --methods systematic"),
    ],
)
def test_the_experiments_write_a_table_and_a_picture(name, arguments, run_script, tmp_path):
    run_script(ROOT / "benchmarks" / f"{name}.py", *arguments.split(), "--out", "out")
    assert (tmp_path / "out" / f"{name}.png").stat().st_size > 10_000
    with (tmp_path / "out" / f"{name}.csv").open() as file:
        row = list(csv.DictReader(file))[-1]
    if name == "acceptance":
        assert row["method"].startswith("counted" if "orthant" in arguments else "estimated")
        assert float(row["acceptance"]) / float(row["theory"]) == pytest.approx(1, abs=0.3)
    if name == "convergence":
        assert float(row["slope"]) == pytest.approx(-1, abs=0.05)


def test_plots_draw_on_the_axes_given_and_refuse_vectors():
    ax = Figure().subplots()
    assert plot.running_estimate(np.arange(101.0), exact=50, ax=ax) is ax
    assert ax.lines[0].get_ydata()[-1] == pytest.approx(50)
    with pytest.raises(ValueError, match="one scalar per draw"):
        plot.draws(np.zeros((9, 2)), ax=ax)


def test_a_progress_bar_shows_only_when_asked(capsys):
    run = lambda progress: mc.integrate(KEY, beta22, mc.Uniform(), 1e6, progress=progress)
    assert jnp.isfinite(run(True).value)
    jax.effects_barrier()
    assert "100%" in capsys.readouterr().err
    assert "callback" not in str(jax.make_jaxpr(lambda: run(False))())


def test_the_manual_names_the_whole_api_and_its_links_exist():
    reference = "".join((ROOT / "docs" / name).read_text() for name in ("api.md", "random.md"))
    for module in (mc, mc.random, mc.qmc, mc.types, plot):
        assert not [name for name in module.__all__ if not re.search(f"`{name}[`(]", reference)]
    for page in PAGES:
        assert all(
            (page.parent / link).exists() for link in re.findall(r"\]\(([^)]+)\)", page.read_text())
        )
