"""Ways to reach the code for large tables, or for one kind of fit, with a small table."""

from gpuvar.first_stage import debias
from gpuvar.sampling import budgets


def limit_rows(patch, **rows):
    for name, count in rows.items():
        is_plain = isinstance(getattr(budgets, name), int)
        patch.setattr(budgets, name, count if is_plain else budgets.Budget(count, count, count))


def force_trends(patch, **fields):
    searched = debias.searched
    patch.setattr(
        debias, "searched", lambda *a: [(t._replace(**fields), w) for t, w in searched(*a)]
    )
