"""Packages import one way, even inside functions."""

import ast
from graphlib import TopologicalSorter
from pathlib import Path

import gpuvar

ROOT = Path(gpuvar.__file__).parent


def test_no_packages_import_one_another():
    needs = {}
    for path in ROOT.rglob("*.py"):
        package = path.relative_to(ROOT).parts[0].removesuffix(".py")
        modules = [
            node.module.split(".")
            for node in ast.walk(ast.parse(path.read_text()))
            if isinstance(node, ast.ImportFrom)
        ]
        found = {parts[1] for parts in modules if parts[0] == "gpuvar" and parts[1:]}
        needs.setdefault(package, set()).update(found - {package})
    order = list(TopologicalSorter(needs).static_order())
    assert order.index("storage") < order.index("estimators") < order.index("plotting")
