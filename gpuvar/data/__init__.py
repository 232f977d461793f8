"""From the tables people have to the matrices that trees are grown on."""

from gpuvar.data.raw import RawSchema, learn_raw_schema
from gpuvar.data.schema import Schema, learn_schema
from gpuvar.data.state import schema_from_state, schema_to_state
from gpuvar.data.tables import lives_on_device, owned, row_labels
from gpuvar.data.targets import check_clusters, check_labels, check_response, check_weights

__all__ = [
    "RawSchema",
    "Schema",
    "check_clusters",
    "check_labels",
    "check_response",
    "check_weights",
    "learn_raw_schema",
    "learn_schema",
    "lives_on_device",
    "owned",
    "row_labels",
    "schema_from_state",
    "schema_to_state",
]
