"""Which kind of forest a command is about."""

from argparse import Namespace
from importlib import import_module
from typing import Any

from gpuvar.forests.base.forest import FORESTS
from gpuvar.forests.base.kind import ForestKind
from gpuvar.forests.base.task import Task
from gpuvar.forests.registry import KINDS


def task_of(kind: ForestKind) -> Task:
    return import_module(f"{kind.package}.command").TASK


def kind_of_flags(args: Namespace) -> ForestKind:
    given = {flag for kind in KINDS for flag in kind.chosen_by if getattr(args, flag) is not None}
    for kind in KINDS:
        if given == set(kind.chosen_by):
            return _with_own_flags(kind, args)
    forms = ", or ".join(" with ".join(f"--{flag}" for flag in kind.chosen_by) for kind in KINDS)
    raise ValueError(f"Say what to predict with {forms}.")


def kind_of_model(forest: Any, args: Namespace) -> ForestKind:
    name = FORESTS[forest._task].__name__
    return _with_own_flags(next((kind for kind in KINDS if name in kind.public), KINDS[0]), args)


def _with_own_flags(kind: ForestKind, args: Namespace) -> ForestKind:
    for other in KINDS:
        for flag, settings in other.flags.items():
            value = getattr(args, flag, None)
            is_given = value is not False and value not in (None, settings.get("default"))
            if is_given and flag not in kind.flags:
                raise ValueError(f"--{flag.replace('_', '-')} is for {other.description}.")
    return kind
