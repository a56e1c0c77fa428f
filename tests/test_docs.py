"""The code in the README, the docs and the tutorials runs, and the reference is complete."""

import importlib
import re
import runpy

import matplotlib.pyplot as plt
import pytest
import torch
from support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MODULES = ["", ".kernels", ".families", ".estimators", ".diagnostics", ".ustat", ".baselines"]
MODULES += [".integrations", ".testing", ".datasets"]

pytestmark = pytest.mark.filterwarnings("ignore:.*non-interactive", "ignore:::lightning")


def code_in(text):
    return "\n".join(re.findall(r"```python\n(.*?)```", text, re.S))


def code_of(page):
    return code_in(page.read_text(encoding="utf-8"))


RECIPE_PAGE = ROOT / "docs" / "recipes.md"
RECIPES = {
    section.partition("\n")[0]: code_in(section)
    for section in RECIPE_PAGE.read_text(encoding="utf-8").split("\n## ")
    if code_in(section)
}


def verdicts(text):
    """Whether each report in some printed text rejects."""
    return [not negated for negated in re.findall(r": (not )?rejected at alpha", text)]


def test_the_verdicts_are_read_rightly():
    assert verdicts("a: not rejected at alpha\nb: rejected at alpha") == [False, True]


@pytest.mark.parametrize("title", RECIPES)
def test_a_recipe_runs_alone(title, tmp_path, monkeypatch, capsys):
    if "torchebm" in title and torch.__version__ < "2.10":
        pytest.skip("torchebm's samplers need torch 2.10")
    monkeypatch.chdir(tmp_path)
    exec(compile(RECIPES[title], title, "exec"), {"__name__": "recipe"})
    stated = re.findall(r"# (not )?rejected", RECIPES[title])
    assert stated and verdicts(capsys.readouterr().out) == [not negated for negated in stated]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if code_of(page) and page != RECIPE_PAGE], ids=lambda p: p.name
)
def test_the_code_in_a_page_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile(code_of(page), str(page), "exec"), {"__name__": "page"})
    plt.close("all")


def test_the_readme_shows_the_real_reports(capsys, device):
    if device.type != "cpu":
        pytest.skip("another device draws other resamples")
    exec(code_of(PAGES[0]), {})
    printed = capsys.readouterr().out.splitlines()
    shown = re.search(r"```text\n(.*?)```", PAGES[0].read_text(encoding="utf-8"), re.S)[1]
    assert [line for line in shown.splitlines() if line not in [*printed, "  …"]] == []


@pytest.mark.parametrize("path", sorted((ROOT / "tutorials").glob("*.py")), ids=lambda p: p.name)
def test_a_tutorial_runs(path, capsys):
    runpy.run_path(str(path))
    plt.close("all")
    assert capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda p: p.name)
def test_links_resolve(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("module", MODULES)
def test_the_reference_lists_every_public_name(module):
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = importlib.import_module(f"torchksd{module}").__all__
    missing = [name for name in names if not re.search(rf"[`.]{name}[`(.]", reference)]
    assert missing == []
