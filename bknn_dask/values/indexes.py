"""The columns in which pandas, Dask and R store a frame's index."""

import json
import re
from collections.abc import Sequence

import pyarrow as pa

_INDEX_NAME = re.compile(r"|Unnamed: \d+(\.\d+)*|__index_level_\d+__|__null_dask_index__|\.\.\.\d+")


def index_columns(schema: pa.Schema) -> list[str]:
    """The columns that are an index, by the schema's metadata or by their names."""
    try:
        marked = list(json.loads(schema.metadata[b"pandas"])["index_columns"])
    except (TypeError, KeyError, ValueError, RecursionError):
        marked = []
    return [name for name in schema.names if name in marked or _INDEX_NAME.fullmatch(name)]


def mark_index(table: pa.Table, names: Sequence[str]) -> pa.Table:
    """`table` with metadata that says which columns are an index, and no other."""
    metadata = {"pandas": json.dumps({"index_columns": list(names), "columns": []})}
    return table.replace_schema_metadata(metadata if names else None)
