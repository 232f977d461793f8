"""From the tables people have to the matrices that trees are grown on."""

from gpuvar.data.columns import Column
from gpuvar.data.schema import Schema, learn_schema
from gpuvar.data.tables import lives_on_device, row_labels
from gpuvar.data.targets import (
    Response,
    check_clusters,
    check_labels,
    check_response,
    check_weights,
)

__all__ = [
    "Column",
    "Response",
    "Schema",
    "check_clusters",
    "check_labels",
    "check_response",
    "check_weights",
    "learn_schema",
    "lives_on_device",
    "row_labels",
]
