"""Imports point only up the list in docs/architecture.md."""

import ast
import importlib.util
import subprocess
import sys

import pytest
from support import ROOT

LAYERS = [
    {"_base", "datasets"},
    {"kernels"},
    {"families"},
    {"stein"},
    {"estimators"},
    {"bootstrap"},
    {"gof"},
    {"baselines", "diagnostics", "integrations", "testing", "ustat"},
    {"_compat"},
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer}
UNAWARE = {("families", "kernels")}
MODULES = sorted(
    p for p in (ROOT / "torchksd").rglob("*.py") if p != ROOT / "torchksd" / "__init__.py"
)


def imported_packages(path):
    package = ".".join(path.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            module = importlib.util.resolve_name("." * node.level + (node.module or ""), package)
            names = [f"{module}.{alias.name}" for alias in node.names]
        else:
            names = [alias.name for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name.split(".")[1] for name in names if name.startswith("torchksd."))


@pytest.mark.parametrize("own", sorted(RANK))
def test_imports_follow_the_layers(own):
    paths = [
        p for p in MODULES if p.relative_to(ROOT / "torchksd").parts[0].removesuffix(".py") == own
    ]
    assert paths
    for path in paths:
        for other in set(imported_packages(path)) - {own}:
            assert RANK[other] < RANK[own] and (own, other) not in UNAWARE, (
                f"{path} imports {other}"
            )


def test_every_package_has_a_layer():
    assert {p.relative_to(ROOT / "torchksd").parts[0].removesuffix(".py") for p in MODULES} == set(
        RANK
    )


def test_the_extras_are_imported_lazily():
    extras = {"matplotlib", "lightning", "torchmetrics", "pandas"}
    code = f"import sys, torchksd, torchksd.integrations; print(set(sys.modules) & {extras})"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "set()"
