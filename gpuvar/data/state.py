"""A schema as plain data that names none of our classes, so that pickles outlive their moves."""

from typing import Any

from gpuvar.data.raw import RawSchema
from gpuvar.data.schema import Schema


def schema_to_state(schema: Schema | RawSchema) -> dict[str, Any]:
    """Builtins only, apart from a raw schema's NumPy and pandas dtypes."""
    if isinstance(schema, Schema):
        return {"encoded": schema.to_json()}
    return {"labels": schema.labels, "dtypes": schema.dtypes, "own_types": schema.own_types}


def schema_from_state(state: dict[str, Any]) -> Schema | RawSchema:
    if "encoded" in state:
        return Schema.from_json(state["encoded"])
    return RawSchema(state["labels"], state["dtypes"], state["own_types"])
