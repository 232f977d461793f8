"""Everything public has a numpydoc docstring, and its examples run."""

import doctest
import inspect
import re

import numpy as np
import pytest

import gpuvar

OBJECTS = {name: getattr(gpuvar, name) for name in gpuvar.__all__ if name != "__version__"}
METHODS = {
    method.__qualname__: method
    for kind in filter(inspect.isclass, OBJECTS.values())
    for name, method in inspect.getmembers(kind, inspect.isfunction)
    if not name.startswith("_") and method.__module__.startswith("gpuvar")
}


def section(target, title):
    found = re.search(rf"^{title}\n-+\n(.*?)(?=^\w+\n-+\n|\Z)", inspect.getdoc(target), re.S | re.M)
    return found[1] if found else ""


@pytest.mark.parametrize("name", OBJECTS | METHODS)
def test_parameters_and_results_are_described(name):
    target = (OBJECTS | METHODS)[name]
    lines = re.findall(r"^\**(\w[\w, ]*)", section(target, "Parameters"), re.M)
    described = {word.strip() for line in lines for word in line.split(",")}
    assert described == set(inspect.signature(target).parameters) - {"self"}
    assert section(target, "Examples" if inspect.isclass(target) else "Returns")


@pytest.mark.parametrize(
    "name", [n for n, each in (OBJECTS | METHODS).items() if ">>>" in each.__doc__]
)
def test_examples(name):
    text = (OBJECTS | METHODS)[name].__doc__
    example = doctest.DocTestParser().get_doctest(text, {"np": np, **OBJECTS}, name, None, None)
    assert doctest.DocTestRunner().run(example).failed == 0
