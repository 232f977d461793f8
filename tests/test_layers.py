"""Packages import one way, even inside functions, and each kind of forest keeps to its folder."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import gpuvar
from gpuvar.forests.registry import KINDS

ROOT = Path(gpuvar.__file__).parent
TOP = "gpuvar"


def layer_of(name):
    """Anything in `gpuvar` that is not a module is one of the names at the top."""
    parts = name.split(".")[1:]
    parts = parts[: 2 if parts[:1] == ["forests"] else 1]
    path = ROOT.joinpath(*parts)
    is_module = parts and (path.is_dir() or path.with_suffix(".py").exists())
    return ".".join(parts) if is_module and parts != ["__init__"] else TOP


def layers_imported(source):
    names = []
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Import):
            names += [alias.name for alias in node.names]
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, "imports are absolute"
            names += [f"{node.module}.{alias.name}" for alias in node.names]
    return {layer_of(name) for name in names if name.partition(".")[0] == "gpuvar"}


@pytest.fixture(scope="module")
def needs():
    needs = {}
    for path in ROOT.rglob("*.py"):
        layer = layer_of(".".join(path.relative_to(ROOT.parent).with_suffix("").parts))
        needs.setdefault(layer, set()).update(layers_imported(path.read_text()) - {layer})
    return needs


@pytest.mark.parametrize(
    ("line", "layer"),
    [
        ("import gpuvar", TOP),
        ("from gpuvar import MatchedForestRegressor", TOP),
        ("def f():\n    import gpuvar.storage.model as m", "storage"),
        ("from gpuvar import storage", "storage"),
        ("from gpuvar.forests import survival", "forests.survival"),
    ],
)
def test_every_form_of_import_is_seen(line, layer):
    assert layers_imported(line) == {layer}


def test_no_packages_import_one_another(needs):
    order = list(TopologicalSorter(needs).static_order())
    assert order.index("ensemble") < order.index("storage") < order.index("forests.base")


def test_nothing_imports_the_names_at_the_top(needs):
    assert [layer for layer, others in needs.items() if TOP in others] == []


@pytest.mark.parametrize("kind", [layer_of(kind.package) for kind in KINDS])
def test_only_the_registry_imports_a_kind(needs, kind):
    assert [layer for layer, others in needs.items() if kind in others] == ["forests.registry"]


def test_only_the_base_and_the_kinds_import_the_first_stage(needs):
    importers = {layer for layer, others in needs.items() if "first_stage" in others}
    assert importers == {"forests.base", "forests.causal", "forests.means"}
