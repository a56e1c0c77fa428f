"""The code in the README, the docs and the tutorials runs, and the reference is complete."""

import doctest
import importlib
import re
import runpy
import sys
from types import SimpleNamespace

import matplotlib.pyplot as plt
import pytest
import torch
from support import ROOT

import torchksd
from torchksd import compare, criticize
from torchksd._criticism.checks import CHECKS, Check
from torchksd._criticism.findings.selector import PRIORS
from torchksd._criticism.pool.null import Randomization, Statistic
from torchksd._criticism.pool.points import Pool
from torchksd._predictors import PREDICTORS
from torchksd._predictors.base import Parts, Predictor

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
TUTORIALS = sorted((ROOT / "tutorials").glob("*.py"))
MODULES = ["", ".kernels", ".families", ".estimators", ".diagnostics", ".ustat", ".baselines"]
MODULES += [".integrations", ".testing", ".datasets"]
PINNED_TORCH = re.search(r"torch==(\S+)", (ROOT / "Makefile").read_text("utf-8"))[1]

pytestmark = pytest.mark.filterwarnings("ignore:.*non-interactive", "ignore:::lightning")


def code_in(text):
    return "\n".join(re.findall(r"```python\n(.*?)```", text, re.S))


def code_of(page):
    return code_in(page.read_text(encoding="utf-8"))


def example(value, code, name):
    """A test's parameter, with the mark `libraries` if its code imports more than the basics."""
    basics = {"matplotlib", "numpy", "pandas", "scipy", "torch", "torchksd"}
    imported = set(re.findall(r"^(?:from|import) (\w+)", code, re.M))
    is_basic = imported <= basics | sys.stdlib_module_names
    return pytest.param(value, id=name, marks=() if is_basic else pytest.mark.libraries)


RECIPE_PAGE = ROOT / "docs" / "recipes.md"
RECIPES = {
    section.partition("\n")[0]: code_in(section)
    for section in RECIPE_PAGE.read_text(encoding="utf-8").split("\n## ")
    if code_in(section)
}


def verdicts(text):
    """Whether each report in some printed text rejects."""
    return [not negated for negated in re.findall(r": (not )?rejected at alpha", text)]


def stated_verdicts(code):
    """What the comments in some code say of its reports."""
    return [not negated for negated in re.findall(r"(?:#|, then) (not )?rejected", code)]


def test_the_verdicts_are_read_rightly():
    assert verdicts("a: not rejected at alpha\nb: rejected at alpha") == [False, True]


def test_a_module_that_was_defined_in_no_file_is_taken(capsys):
    exec(code_of(ROOT / "README.md"), {})  # its functions have no `__module__`
    plt.close("all")
    assert verdicts(capsys.readouterr().out) == [True]


def test_the_example_in_the_packages_docstring_runs():
    examples = doctest.DocTestParser().get_doctest(torchksd.__doc__, {}, "torchksd", None, None)
    failed, attempted = doctest.DocTestRunner().run(examples)
    assert attempted and not failed


@pytest.mark.parametrize("title", [example(title, RECIPES[title], title) for title in RECIPES])
def test_a_recipe_runs_alone(title, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    exec(compile(RECIPES[title], title, "exec"), {"__name__": "recipe"})
    assert verdicts(capsys.readouterr().out) == stated_verdicts(RECIPES[title]) != []


@pytest.mark.parametrize(
    "page", [example(p, code_of(p), p.name) for p in PAGES if code_of(p) and p != RECIPE_PAGE]
)
def test_a_page_runs_and_shows_what_it_prints(page, tmp_path, monkeypatch, capsys, device):
    monkeypatch.chdir(tmp_path)
    names = {"__name__": "page"}
    blocks = re.findall(
        r"```python\n(.*?)```(?:\s*```text\n(.*?)```)?", page.read_text("utf-8"), re.S
    )
    for code, shown in blocks:
        exec(compile(code, str(page), "exec"), names)
        printed = capsys.readouterr().out
        assert stated_verdicts(code) in ([], verdicts(printed))
        # Another device, or another release of torch, draws other numbers from the same seed.
        if device.type == "cpu" and torch.__version__.startswith(PINNED_TORCH):
            for line in shown.splitlines():
                assert line.strip() == "…" or " ".join(line.split()) in " ".join(printed.split())
    plt.close("all")


@pytest.mark.slow
@pytest.mark.parametrize("path", [example(p, p.read_text("utf-8"), p.name) for p in TUTORIALS])
def test_a_tutorial_runs(path, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    runpy.run_path(str(path))
    plt.close("all")
    printed = capsys.readouterr().out
    assert printed and stated_verdicts(path.read_text("utf-8")) in ([], verdicts(printed))


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", [*PAGES, ROOT / "CHANGELOG.md"], ids=lambda p: p.name)
def test_links_resolve(page):
    links = re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)", page.read_text(encoding="utf-8"))
    for name, anchor in links:
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors_of(target), (name, anchor)


@pytest.mark.parametrize("module", MODULES)
def test_the_reference_lists_every_public_name(module):
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = importlib.import_module(f"torchksd{module}").__all__
    missing = [name for name in names if not re.search(rf"[`.]{name}[`(.]", reference)]
    assert missing == []


def test_the_table_of_kinds_is_complete():
    source = "".join(p.read_text("utf-8") for p in (ROOT / "torchksd" / "_criticism").rglob("*.py"))
    kinds = {*PRIORS, *re.findall(r'Fault\(\s*"(\w+)"', source)}
    table = (ROOT / "docs" / "faults.md").read_text("utf-8").partition("## Kinds")[2]
    listed = re.findall(r"`(\w+)`", "".join(re.findall(r"^\| (.*?) \|", table, re.M)[1:]))
    assert set(listed) == kinds


def test_the_examples_of_a_check_and_a_predictor_work(monkeypatch):
    known = (Check, Randomization, Pool, Predictor, Statistic, torch)
    names = {each.__name__: each for each in known} | {"Parts": Parts}
    page = (ROOT / "docs" / "architecture.md").read_text("utf-8")
    exec("\n".join(re.findall(r"```py\n(.*?)```", page, re.S)), names)
    monkeypatch.setitem(CHECKS, "maxima", names["MAXIMA"])
    monkeypatch.setitem(PREDICTORS, SimpleNamespace, names["ResampledErrors"])
    forecasts, errors = torch.randn(300, 3), torch.randn(100_000, 3)
    x = forecasts + torch.randn(300, 3)
    models = {
        "right": SimpleNamespace(forecasts=forecasts, errors=errors),
        "narrow": SimpleNamespace(forecasts=forecasts, errors=errors / 3),
    }
    for checks in (["maxima"], None):
        reports = [criticize(model, x, checks=checks, rng=0) for model in models.values()]
        assert [report.reject for report in reports] == [False, True]
    assert compare(models, x, rng=0).tied == ("right",)
    with pytest.raises(ValueError, match="cannot be fitted"):
        criticize(models["right"], x, fit=True)
