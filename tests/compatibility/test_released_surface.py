"""A call or a command line that worked in a release still works."""

import inspect
import json
from operator import attrgetter
from pathlib import Path

import pytest

import gpuvar
from gpuvar.cli.parser import build_parser

FOLDER = Path(__file__).parent
SIGNATURES = {
    f"{path.stem}-{name}": (name, parameters)
    for path in sorted(FOLDER.glob("signatures*.json"))
    for name, parameters in json.loads(path.read_text()).items()
}
FLAGS = {
    f"{path.stem}-{command}-{flag}": (command, flags, flag)
    for path in sorted(FOLDER.glob("flags*.json"))
    for command, flags in json.loads(path.read_text()).items()
    for flag in flags
}
VALUES = {
    "--level": "0.9",
    "--encoding": "utf-8",
    "--separator": ";",
    "--decimal": "comma",
    "--class-weight": "yes=10,no=1",
    "--first-year": "1930",
    "--times": "1,2.5",
    "--quantiles": "0.1,0.9",
}


@pytest.mark.parametrize(("name", "released"), SIGNATURES.values(), ids=SIGNATURES)
def test_released_parameters_keep_their_place_kind_and_default(name, released):
    now = dict(inspect.signature(attrgetter(name)(gpuvar)).parameters)
    now.pop("self", None)
    positional = [each[0] for each in released if each[1] == "POSITIONAL_OR_KEYWORD"]
    assert list(now)[: len(positional)] == positional
    for parameter_name, kind, *default in released:
        parameter = now.pop(parameter_name)
        assert parameter.kind.name == kind
        assert default in ([], [repr(parameter.default)])
    assert [each for each in now.values() if each.default is each.empty] == []


@pytest.mark.parametrize(("command", "flags", "flag"), FLAGS.values(), ids=FLAGS)
def test_released_flags_parse_in_every_spelling(command, flags, flag):
    released, outcome = flags[flag], "--time" if flag == "--time" else "--target"
    required = [
        word
        for name, each in flags.items()
        if each["required"] or name == outcome
        for word in (*each["spellings"][:1], "name")
    ]
    values = released["choices"] or [VALUES.get(flag, "2")]
    uses = [
        [spelling, value][: 1 + released["takes_value"]]
        for spelling in released["spellings"]
        for value in values
    ]
    plain = build_parser().parse_args([command, *required])
    assert plain.command == command
    parsed = [build_parser().parse_args([command, *required, *use]) for use in uses]
    assert not uses or any(each != plain for each in parsed)
