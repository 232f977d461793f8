"""A Griffe extension. Griffe gives all of "level, method" the type and default of the first."""

import re

import griffe

SHARED_ENTRY = re.compile(r"^(\w+(?:, \w+)+)((?: : .*)?\n(?: {4}.*\n?)+)", re.MULTILINE)


class AnEntryForEachName(griffe.Extension):
    def on_instance(self, *, obj: griffe.Object, **_: object) -> None:
        if obj.docstring:
            obj.docstring.value = SHARED_ENTRY.sub(
                lambda entry: "".join(
                    f"{name}{entry[2].rstrip()}\n" for name in entry[1].split(", ")
                ),
                obj.docstring.value,
            )
