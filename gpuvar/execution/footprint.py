"""How much memory stored trees will take."""

from collections.abc import Callable
from typing import Any

from gpuvar.engines import residence
from gpuvar.engines.protocol import Engine
from gpuvar.execution.protocol import Job
from gpuvar.memory import fits_in_memory, require_memory
from gpuvar.sampling.design import Design
from gpuvar.trees.format import BYTES_PER_NODE

SMALLER_FOREST = (
    'Use n_estimators="auto", which often needs far fewer; or store_trees=False or '
    "fit_predict_interval, which keep no trees; or lower max_samples; or raise min_samples_split."
)


def most_bytes(job: Job, design: Design) -> float:
    """The size of the trees if every one were as large as the rules allow."""
    rules, width = job.rules, job.layout.leaf_width
    rows = job.rows_per_tree(design) / (1 + rules.honest)
    leaves = max(1, min(rows / rules.min_samples_leaf, 2 ** min(rules.max_depth, 31)))
    return design.n_trees * leaves * (2 * BYTES_PER_NODE + 8 * width * (width > 1))


def describe_trees(design: Design) -> str:
    return f"n_estimators={design.n_trees:,} trees on subsamples of {design.k:,}"


def room_on_device(engine: Engine) -> float:
    """The bytes of this engine's trees that would need no host memory."""
    return residence.room_for_trees() if engine.can.keeps_trees_on_device else 0.0


def require_room_for_trees(job: Job, design: Design, grow: Callable[[range], Any]) -> None:
    """Where the worst case would not fit, the size of the first group's trees decides."""
    on_device = room_on_device(job.engine)
    if not fits_in_memory(most_bytes(job, design) - on_device):
        needed, subject = grow(range(1)).nbytes * design.n_groups, describe_trees(design)
        if on_device:
            subject += f", beyond the {on_device / 1e9:,.1f} GB of them that the GPU can keep,"
        require_memory(needed - on_device, subject, SMALLER_FOREST)
