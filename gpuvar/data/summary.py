"""Learning a column: summarise each partition of its rows, merge the summaries, and decide."""

from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field

from gpuvar.arrays import namespace
from gpuvar.data.columns import MAX_CODES, Column
from gpuvar.data.currencies import currency_of
from gpuvar.data.dates import is_iso_date
from gpuvar.data.kinds import infer_kind
from gpuvar.data.series import Cells, Measured
from gpuvar.data.spelling import PLAIN, Spelling, proved_style, span_of
from gpuvar.data.tables import describe
from gpuvar.data.values import Kind, Level, sort_key
from gpuvar.warn import warn

# Text is taken for an identifier when this share of at least this many rows is distinct.
_IDENTIFIER_SHARE = 0.9
_IDENTIFIER_MIN_ROWS = 20


@dataclass
class Summary:
    """All that learning needs of some rows of a column. It grows only with their distinct text."""

    typed: Counter[Kind] = field(default_factory=Counter)
    """Filled rows whose type gives their kind."""
    rows: Counter[Level] = field(default_factory=Counter)
    """The other filled rows, by value."""
    declared: bool = False
    order: tuple[Level, ...] = ()
    """The levels of an ordered categorical, used or not."""


def summarize(cells: Cells) -> Summary:
    if isinstance(cells, Measured):
        xp = namespace(cells.values)
        n_missing = int(xp.count_nonzero(xp.isnan(cells.values)))
        return Summary(typed=+Counter({cells.kind: len(cells.values) - n_missing}))
    rows: Counter[Level] = Counter()
    for level, count in zip(cells.levels, cells.counts().tolist(), strict=True):
        if count:
            rows[level] += count
    order = tuple(dict.fromkeys(cells.levels)) if cells.ordered else ()
    return Summary(rows=rows, declared=cells.declared, order=order)


def merge_summaries(name: str, summaries: Iterable[Summary]) -> Summary:
    """The summary of all the rows, whatever the order or grouping in which they are merged."""
    whole = Summary()
    for part in summaries:
        if whole.order and part.order and whole.order != part.order:
            raise ValueError(f"{describe(name)} orders its categories differently by partition.")
        whole.typed.update(part.typed)
        whole.rows.update(part.rows)
        whole.declared |= part.declared
        whole.order = whole.order or part.order
    return whole


def learn_column(name: str, summary: Summary) -> Column:
    """How to encode a column. A cell that does not fit is reported when it is encoded."""
    kind = "category" if summary.declared else infer_kind(summary.rows, PLAIN, summary.typed)
    votes = PLAIN.votes(kind, dict.fromkeys(summary.rows if kind == "date" else (), 1))
    spelling = Spelling(date_order=proved_style(votes))
    if kind == "category" or _is_in_doubt(name, summary, kind, spelling):
        return _learn_category(name, summary)
    if kind == "date" and (years := spelling.guessed_years(summary.rows)):
        warn(
            f"{describe(name)} has two-digit years, which are read as {span_of(years)}. "
            "If that is wrong, convert the column to dates."
        )
    if summary.typed or not all(map(spelling.is_missing, summary.rows)):
        return Column(name, kind, spelling=spelling)
    return Column(name, "number", empty=True)


def _is_in_doubt(name: str, summary: Summary, kind: Kind, spelling: Spelling) -> bool:
    """01/02/03 or AUD 101 may be a code. Only types and ISO dates leave no doubt of the kind."""
    if kind == "boolean" or (kind == "number" and not _mostly_named_currency(summary)):
        return False
    if summary.typed or any(not isinstance(v, str) or is_iso_date(v) for v in summary.rows):
        return False
    unread = [str(level) for level in summary.rows if spelling.read(level, kind) is None]
    if unread:
        warn(
            f"{describe(name)} looks like {kind}s, but {min(unread)!r} has no certain reading, so "
            "it is treated as categories. Convert the column, or give it the category dtype."
        )
    return bool(unread)


def _mostly_named_currency(summary: Summary) -> bool:
    texts = (level for level in summary.rows if isinstance(level, str))
    named = sum((currency_of(text) or "")[:1].isalpha() for text in texts)
    return (
        2 * named > sum(not PLAIN.is_missing(level) for level in summary.rows) if named else False
    )


def _learn_category(name: str, summary: Summary) -> Column:
    if summary.typed:
        raise ValueError(
            f"{describe(name)} holds {min(summary.typed)}s in some partitions and categories in "
            "others. Give it one dtype."
        )
    if summary.order and summary.rows:
        return Column(name, "category", summary.order, ordered=True)
    rows = {v: n for v, n in summary.rows.items() if not PLAIN.is_missing(v, among_categories=True)}
    if not rows:
        return Column(name, "number", empty=True)
    filled = sum(rows.values())
    if filled >= _IDENTIFIER_MIN_ROWS and len(rows) >= _IDENTIFIER_SHARE * filled:
        warn(
            f"{describe(name)} looks like an identifier: {len(rows):,} distinct values in "
            f"{filled:,} rows. A forest can learn little from it; consider dropping it."
        )
    levels = sorted(rows, key=sort_key)
    if len(levels) <= MAX_CODES:
        return Column(name, "category", tuple(levels))
    # The sort is stable, so ties in frequency are settled by value and never by row order.
    kept = set(sorted(levels, key=rows.__getitem__, reverse=True)[: MAX_CODES - 1])
    return Column(
        name,
        "category",
        tuple(level for level in levels if level in kept),
        pooled=tuple(level for level in levels if level not in kept),
    )
