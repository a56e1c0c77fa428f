"""Imports point only up the list in docs/architecture.md."""

import ast
import functools
import graphlib
import importlib.util
import subprocess
import sys
from collections import Counter
from pathlib import Path

import pytest
import torch
from support import ROOT

from torchksd import CompositeKSDTest, families
from torchksd._ksd.bootstraps import SCHEMES

LAYERS = [
    {"_runtime", "datasets"},
    {"_report"},
    {"_data"},
    {"_support"},
    {"_adapters"},
    {"families"},
    {"_model"},
    {"kernels"},
    {"_ksd"},
    {"estimators"},
    {"composite"},
    {"_predictors"},
    {"_criticism", "_comparison"},
    {"_monitoring"},
    {"baselines", "diagnostics", "integrations", "testing", "ustat"},
    {"_compat"},
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}
UNAWARE = {("kernels", "families"), ("kernels", "_model")}
# A family's underscore methods are its side of the protocol that `_model` calls.
MAY_USE_UNDERSCORES_OF = {"_model": {"families"}}
MODULES = sorted(
    p for p in (ROOT / "torchksd").rglob("*.py") if p != ROOT / "torchksd" / "__init__.py"
)


def package_of(path):
    return path.relative_to(ROOT / "torchksd").parts[0].removesuffix(".py")


def modules_of(package):
    return [path for path in MODULES if package_of(path) == package]


def module_name(path):
    return ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")


FILES = {module_name(path): path for path in MODULES}


@functools.cache
def imported_modules(path):
    """The package's own modules that a file imports, wherever in the file it does so."""
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    found = set()
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            members = (f"{module}.{alias.name}" for alias in node.names)
            found.update(member if member in FILES else module for member in members)
        elif isinstance(node, ast.Import):
            found.update(alias.name for alias in node.names)
    return found & FILES.keys()


@pytest.mark.parametrize("own", sorted(RANK))
def test_imports_follow_the_layers(own):
    for path in modules_of(own):
        for other in {name.split(".")[1] for name in imported_modules(path)} - {own}:
            assert RANK[other] < RANK[own] and (own, other) not in UNAWARE, (
                f"{path} imports {other}"
            )


def test_the_parts_of_criticism_follow_their_own_layers():
    parts = [
        "pool",
        "features",
        "regions",
        "tables",
        "checks",
        "findings",
        "critics",
        "misfit",
        "sources",
    ]

    def rank(name):
        part = [*name.split("."), ""][2]
        return parts.index(part) if part in parts else len(parts)

    imports = [
        (module_name(path), name)
        for path in modules_of("_criticism")
        for name in imported_modules(path)
        if name.startswith("torchksd._criticism.")
    ]
    assert {rank(own) for own, _ in imports} == set(range(len(parts) + 1))
    assert [(own, other) for own, other in imports if rank(other) > rank(own)] == []


def test_there_is_no_circle_of_files():
    graph = {name: imported_modules(path) for name, path in FILES.items()}
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(FILES)


def is_private(name):
    return name.startswith("_") and not name.endswith("_")


def private_members(source):
    """The underscore members that some code defines, and those that it uses."""
    defined, used = set(), set()
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.FunctionDef | ast.ClassDef):
            defined.add(node.name)
        elif isinstance(node, ast.Name) and isinstance(node.ctx, ast.Store):
            defined.add(node.id)
        elif isinstance(node, ast.Attribute):
            on_self = isinstance(node.value, ast.Name) and node.value.id == "self"
            (defined if on_self and isinstance(node.ctx, ast.Store) else used).add(node.attr)
        elif isinstance(node, ast.ImportFrom):
            used.update(alias.name for alias in node.names)
        elif isinstance(node, ast.Call) and getattr(node.func, "id", "").endswith("attr"):
            used.update(a.value for a in node.args[1:2] if isinstance(a, ast.Constant))
    return set(filter(is_private, defined)), set(filter(is_private, used))


@functools.cache
def members_of(package):
    return private_members("\n".join(p.read_text(encoding="utf-8") for p in modules_of(package)))


@pytest.mark.parametrize("own", sorted(RANK))
def test_no_package_uses_anothers_underscore_members(own):
    defined, used = members_of(own)
    for friend in MAY_USE_UNDERSCORES_OF.get(own, ()):
        defined = defined | members_of(friend)[0]
    others = set().union(*(members_of(other)[0] for other in RANK if other != own))
    assert (used - defined) & others == set()


def test_the_search_for_underscore_members_finds_each_kind_of_use():
    code = "from .a import _f\nx._g()\nx._h = 1\ngetattr(x, '_i')\nself._own = 1"
    assert private_members(code) == ({"_own"}, {"_f", "_g", "_h", "_i"})


def test_concrete_families_and_schemes_are_told_apart_only_in_their_own_packages():
    concrete = {name: "families" for name in families.__all__ if name != "Family"}
    concrete |= {scheme.__name__: "_ksd" for scheme in SCHEMES.values()}
    for path in MODULES:
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Call) and getattr(node.func, "id", "") == "isinstance":
                names = {n.id for n in ast.walk(node.args[1]) if isinstance(n, ast.Name)}
                homes = {concrete[name] for name in names if name in concrete}
                assert homes <= {package_of(path)}, f"{path}:{node.lineno}"


def test_every_package_has_a_layer():
    assert {package_of(path) for path in MODULES} <= set(RANK)


@pytest.mark.slow
def test_the_extras_are_imported_lazily():
    extras = {"matplotlib", "lightning", "torchmetrics", "pandas"}
    code = f"import sys, torchksd, torchksd.integrations; print(set(sys.modules) & {extras})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"


def test_the_papers_test_runs_in_few_files():
    files = set()
    test, x = CompositeKSDTest(families.Gaussian(2)), torch.randn(300, 2)
    sys.setprofile(lambda frame, event, argument: files.add(Path(frame.f_code.co_filename)))
    try:
        test(x)
    finally:
        sys.setprofile(None)
    assert 10 < len(files & set(MODULES)) <= 50


def test_no_class_name_means_two_things():
    names = Counter(
        node.name.lstrip("_")
        for path in MODULES
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8")))
        if isinstance(node, ast.ClassDef)
    )
    assert [name for name, count in names.items() if count > 1] == []
