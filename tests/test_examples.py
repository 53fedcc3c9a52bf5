"""The gallery and the experiments."""

import argparse
import csv
import runpy
import sys

import acceptance_picture
import jax
import pytest

from tests.checks import ROOT

SCRIPTS = [path for path in sorted(ROOT.glob("[be]*/*.py")) if "parse_args" in path.read_text()]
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


@pytest.mark.parametrize("path", EXAMPLES, ids=lambda path: path.name)
def test_the_gallery_agrees_with_its_exact_values(path, run_script, tmp_path):
    arguments = ["--exact"] if path.stem == "demo" else []
    assert "exact" in run_script(path, *arguments) or (tmp_path / "pictures.png").exists()


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("acceptance", "--ball --dims 3 --weights 5000"),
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
        assert row["method"] == ("counted" if int(row["dim"]) <= 10 else "estimated")
        assert float(row["acceptance"]) / float(row["theory"]) == pytest.approx(1, abs=0.3)
    if name == "convergence":
        assert float(row["slope"]) == pytest.approx(-1, abs=0.05)


@pytest.mark.extended
def test_a_case_that_fails_is_a_row_and_the_rest_still_run(run_script, tmp_path):
    (tmp_path / "mine.py").write_text(
        "import jax.numpy as jnp, jaxmc as mc\n"
        "target = lambda x: -x @ x / 2\n"
        "proposal = lambda dim: mc.Normal(jnp.zeros(dim), 0.5 if dim == 1 else 2)\n"
    )
    arguments = "--target mine:target --proposal mine:proposal --dims 1 2 --out ."
    run_script(ROOT / "benchmarks" / "acceptance.py", *arguments.split())
    with (tmp_path / "acceptance.csv").open() as file:
        failed, counted = csv.DictReader(file)
    assert (failed["status"], failed["acceptance"]) == ("UNBOUNDED_RATIO", "")
    assert counted["status"] == "OK" and float(counted["acceptance"]) == pytest.approx(0.25, 0.1)


def test_the_acceptance_picture_shows_rates_and_marks_what_is_unreliable():
    blank = dict.fromkeys(["theory", "ess_theory", "lower", "upper"], "")
    shared = {**blank, "family": "Gaussian", "ratio": 1.1, "status": "OK", "method": "counted"}
    rows = [
        {**shared, "dim": dim, "acceptance": rate, "ess_per_draw": 0.5, "ess_is_reliable": dim == 1}
        for dim, rate in [(1, "9.8e-01"), (9000, "1.0e-400")]
    ]
    rates, sizes = acceptance_picture.draw(rows).axes
    assert rates.get_yscale() == "log" and rates.lines[0].get_ydata() == pytest.approx([0.98])
    assert [line.get_marker() for line in [*rates.lines, *sizes.lines]] == ["o", "v", "o", "x"]
    known = {**rows[1], "theory": "2e-400", "lower": "9e-401", "upper": "1.2e-400"}
    ratios = acceptance_picture.draw([known]).axes[1]
    assert ratios.lines[0].get_ydata() == pytest.approx([0.5])
    assert ratios.collections[0].get_segments()[0][:, 1] == pytest.approx([0.45, 0.6])


@pytest.mark.parametrize("path", SCRIPTS, ids=lambda path: path.name)
def test_help_shows_every_default(path, monkeypatch, run_script):
    def stop(parser):
        raise SystemExit(parser)

    monkeypatch.setattr(argparse.ArgumentParser, "parse_args", stop)
    with pytest.raises(SystemExit) as stopped:
        run_script(path)
    parser = stopped.value.code
    text = " ".join(parser.format_help().split())
    defaults = [
        str(a.default) for a in parser._actions if a.default not in (None, argparse.SUPPRESS)
    ]
    assert not [x for x in defaults if f"(default: {x})" not in text]
