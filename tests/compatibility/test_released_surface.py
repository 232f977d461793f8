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
FLAGS = json.loads((FOLDER / "flags.json").read_text())
VALUES = {
    "--level": "0.9",
    "--encoding": "utf-8",
    "--separator": ";",
    "--decimal": "comma",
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


@pytest.mark.parametrize(
    ("command", "flag"), [(command, flag) for command in FLAGS for flag in FLAGS[command]]
)
def test_released_flags_parse_in_every_spelling(command, flag):
    required = [
        word
        for each in FLAGS[command].values()
        if each["required"]
        for word in (*each["spellings"][:1], "name")
    ]
    released = FLAGS[command][flag]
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
