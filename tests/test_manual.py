"""Every example in the manual runs, and every public docstring is whole."""

import inspect
import re
from decimal import Decimal

import jax
import pytest

import jaxmc as mc
from tests.checks import ROOT, own_names

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
NUMBER = r"-?\d+(?:\.\d+)?(?:e[-+]?\d+)?"
SLOW_PAGES = ("tutorial", "posterior", "filtering", "experiments", "numpy-scipy")
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning", "ignore::FutureWarning")


def blocks(page, language="python"):
    return re.findall(f"```{language}\n(.*?)```", page.read_text(), re.DOTALL)


def programs():
    """A page is one program, but a recipe stands alone."""
    for page in filter(blocks, PAGES):
        if page.name == "recipes.md":
            titles = re.findall("^## (.*)", page.read_text(), re.MULTILINE)
            for title, code in zip(titles, blocks(page), strict=True):
                yield pytest.param(page, code, id=title, marks=pytest.mark.extended)
        else:
            marks = [pytest.mark.extended] * (page.stem in SLOW_PAGES)
            yield pytest.param(page, "\n".join(blocks(page)), id=page.name, marks=marks)


def is_as_promised(comment, printed):
    """Whether a comment such as "about 0.50 and 3" holds for the first numbers that were printed.

    Each may be off by one in the comment's last digit, plus four of any printed standard errors.
    """
    promised = [Decimal(text) for text in re.findall(NUMBER, re.split("[,;]", comment)[0])]
    values = re.findall(rf"(?<![\w.])({NUMBER})(?: ± ({NUMBER}))?", printed)
    return len(values) >= len(promised) and all(
        abs(float(value) - float(goal)) <= 10.0 ** goal.as_tuple().exponent + 4 * float(error or 0)
        for goal, (value, error) in zip(promised, values, strict=False)
    )


def checking_print(code):
    def checked(*values):
        text, line = " ".join(map(str, values)), inspect.currentframe().f_back.f_lineno
        comment = code.splitlines()[line - 1].partition("  # ")[2]
        if comment.startswith("about "):
            assert is_as_promised(comment, text), f"{text} is not {comment}"
        else:
            assert not re.search(r"\d", comment), f"start the comment with 'about': {comment}"
        print(text)

    return checked


def test_a_broken_promise_is_noticed():
    assert is_as_promised("about 0.50 and -3e-8, at step 2", "(Array(0.509, float32), -3.9e-08)")
    assert is_as_promised("about 0.50", "mean: 0.58 ± 0.02")
    assert not is_as_promised("about 0.50", "0.52") and not is_as_promised("about 1 and 2", "1")


@pytest.mark.parametrize(("page", "code"), list(programs()))
def test_the_manuals_examples_run(page, code, capsys, monkeypatch, tmp_path):
    monkeypatch.chdir(tmp_path)
    with jax.numpy_rank_promotion("allow" if "numpyro" in code else "raise"):
        exec(code, {"print": checking_print(code)})
    printed = capsys.readouterr().out
    assert printed and ("nan" in printed) == (page.name == "failures.md")
    if page.name == "README.md":
        shown, number = "".join(blocks(page, "text")), r"\d[.\d]*"
        assert re.sub(number, "", printed) == re.sub(number, "", shown)
        ours, its = (list(map(float, re.findall(number, text))) for text in (printed, shown))
        # Draws differ between backends. The schools' two values may move by four error bars.
        limits = [0.003] * 5 + [4 * its[6], 0.011, 4 * its[8], 0.003]
        assert all(abs(a - b) <= limit for a, b, limit in zip(ours, its, limits, strict=True))


def test_every_link_exists_and_the_readme_lists_every_page():
    links = {page: re.findall(r"\]\(([^)#]+)", page.read_text()) for page in PAGES}
    assert not [(p.name, x) for p in PAGES for x in links[p] if not (p.parent / x).exists()]
    assert {f"docs/{page.name}" for page in PAGES[1:]} <= set(links[PAGES[0]])


def test_the_reference_lists_every_public_name_once():
    text = "".join(page.read_text() for page in PAGES if page.name.startswith("api"))
    assert sorted(re.findall(r"^::: jaxmc\.(\w+)", text, re.MULTILINE)) == sorted(mc.__all__)


def test_the_manual_names_every_function_that_is_passed_through():
    text = (ROOT / "docs" / "random.md").read_text()
    assert not [name for name in mc.random.__all__ if f"`{name}`" not in text]


def public_objects():
    for module in (mc, mc.random, mc.qmc, mc.plot):
        for name in own_names(module):
            value = getattr(module, name)
            if callable(value):
                yield name, value
            is_built_in = value is not mc.Distribution and hasattr(value, "log_prob")
            if inspect.isclass(value) and not is_built_in:
                for member, method in inspect.getmembers(value, inspect.isfunction):
                    if not member.startswith("_"):
                        yield f"{name}.{member}", method


def lacks(value):
    text, is_class = inspect.getdoc(value) or "", inspect.isclass(value)
    wanted = ["Examples:\n    >>> "]
    if not is_class:
        wanted.append("Returns:")
    if not is_class or issubclass(value, mc.Distribution | mc.WeightedSample):
        wanted.append("Raises:|Error`|`status`")
    if not is_class or hasattr(value, "_replace"):
        names = [n for n in inspect.signature(value).parameters if n != "self" and n[0] != "_"]
        wanted += [rf"\n    \**{name}: " for name in names]
    return [pattern for pattern in wanted if not re.search(pattern, text)]


def test_every_public_docstring_has_its_arguments_result_failures_and_an_example():
    assert not {name: gaps for name, value in public_objects() if (gaps := lacks(value))}
