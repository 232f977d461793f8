"""Choose each column's decimal mark or date order: by flag, by the file, or as in training."""

import math
from collections import Counter
from collections.abc import Mapping
from threading import Lock

from gpuvar.data.spelling import (
    ENOUGH_VOTES,
    IN_DOUBT,
    STYLES,
    Spelling,
    overrules_training,
    proved_style,
)
from gpuvar.data.values import Kind
from gpuvar.files.columns import FLAGS
from gpuvar.files.source import Need, Source
from gpuvar.messages import quoted
from gpuvar.warn import warn


class Styles:
    """`columns` has the kind, and the spelling in training, of each position that is read."""

    def __init__(
        self, source: Source, columns: Mapping[int, tuple[Kind | None, Spelling]], chunk_rows: int
    ) -> None:
        self._source, self._chunk_rows, self._lock = source, chunk_rows, Lock()
        self._surveys: dict[Kind, dict[int, str | None]] = {}
        kinds = {at: kind for at, (kind, _) in columns.items()}
        self._kinds = dict.fromkeys(source.sampled_numbers, "number") | kinds
        self._trained = {at: each.style(kind) for at, (kind, each) in columns.items() if kind}
        markers = {text for _, each in columns.values() for text in each.gaps}
        self._votes = Spelling(from_file=True, gaps=(*markers, *source.options.na_values)).votes

        marks = {at: source.decimal_mark(at) for at in columns}
        numbers, samples = self._of("number"), source.sampled_numbers
        unlike = [at for at in numbers if self._trained.get(at) not in (None, marks.get(at))]
        if unlike and not source.options.decimal:
            first = {at: self._votes("number", samples.get(at, {})) for at in numbers}
            chosen = self._chosen("number", first, is_whole=False)
            marks |= {at: chosen[at] for at in unlike}
        self.needs = {at: Need(kinds[at], marks[at]) for at in columns}
        """With the decimal marks that the flag or the first rows settle, for pandas to use."""

    def look_ahead(self, position: int, kind: Kind) -> str | None:
        """The style by the whole file. One extra pass serves all the columns of a kind."""
        with self._lock:
            if kind not in self._surveys:
                votes = {at: Counter[str]() for at in self._of(kind)}
                waiting = dict.fromkeys(votes, Need())
                for chunk in self._source.chunks(dict(waiting), self._chunk_rows):
                    for at in list(waiting):
                        votes[at] += self._votes(kind, chunk[at].value_counts(sort=False).to_dict())
                        if votes[at].total() - votes[at][IN_DOUBT] >= ENOUGH_VOTES:
                            del waiting[at]
                    if not waiting:
                        break
                self._surveys[kind] = self._chosen(kind, votes, is_whole=True)
        return self._surveys[kind].get(position)

    def _of(self, kind: Kind) -> list[int]:
        return [at for at in self._kinds if self._kinds[at] == kind]

    def _chosen(
        self, kind: Kind, votes: Mapping[int, Counter[str]], is_whole: bool
    ) -> dict[int, str | None]:
        # A column that keeps its style from training says nothing of a change in the others.
        changed = Counter[str]()
        for at, own in votes.items():
            changed.update({style: own[style] for style in own if style != self._trained.get(at)})
        shown = set(map(proved_style, votes.values()))

        def choose(at: int, own: Counter[str]) -> str | None:
            trained = self._trained.get(at)
            if trained in (None, proved_style(own)):
                return proved_style(own)
            (other,) = set(STYLES[kind]) - {trained}
            if not changed[other]:
                return trained if is_whole else None
            proofs = own[other] if trained in shown else changed[other]
            if not overrules_training(proofs, own[IN_DOUBT] if is_whole else math.inf):
                return None
            if own[other] < min(own[IN_DOUBT], ENOUGH_VOTES):
                warn(
                    f"{self._source.file}, column {quoted(self._source.names[at])}: read by "
                    f"{FLAGS[other]}, as other cells show. If it is written like the training "
                    f"table, pass {FLAGS[str(trained)]}."
                )
            return other

        return {at: choose(at, own) for at, own in votes.items()}
