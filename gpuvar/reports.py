"""The result of `summary`, as text and as HTML."""

import html
from collections.abc import Sequence
from dataclasses import dataclass

from gpuvar.messages import printable

Lines = Sequence[tuple[str, str]]
"""Each is a label and its text."""


@dataclass(frozen=True, repr=False)
class Summary:
    title: str
    facts: Lines
    columns: Lines
    warnings: Sequence[str]

    def __repr__(self) -> str:
        lines = [self.title, *_aligned(self.facts), "Columns", *_aligned(self.columns)]
        if self.warnings:
            lines += ["Warnings from the fit", *(f"  {each}" for each in self.warnings)]
        return "\n".join(map(printable, lines))

    def _repr_html_(self) -> str:
        parts = [_heading(self.title), _table(self.facts)]
        parts += [_heading("Columns"), _table(self.columns)]
        if self.warnings:
            items = "".join(f"<li>{_escaped(each)}</li>" for each in self.warnings)
            parts += [_heading("Warnings from the fit"), f"<ul>{items}</ul>"]
        # The classes keep notebooks from reading the text between two dollar signs as mathematics.
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


def _aligned(lines: Lines) -> list[str]:
    lines = [(printable(label), text) for label, text in lines]
    width = max(len(label) for label, _ in lines)
    return [f"  {label:{width}}  {text}" for label, text in lines]


def _escaped(text: str) -> str:
    return html.escape(printable(text))


def _heading(text: str) -> str:
    return f"<p><b>{_escaped(text)}</b></p>"


def _table(lines: Lines) -> str:
    left = 'style="text-align: left"'
    rows = (
        f"<tr><th {left}>{_escaped(a)}</th><td {left}>{_escaped(b)}</td></tr>" for a, b in lines
    )
    return f"<table>{''.join(rows)}</table>"
