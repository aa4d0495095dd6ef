"""What a stored frame says of its columns: which are its index, and which are categories."""

import json
import re
from collections.abc import Sequence

import pyarrow as pa

_INDEX_NAME = re.compile(r"|Unnamed: \d+(\.\d+)*|__index_level_\d+__|__null_dask_index__|\.\.\.\d+")
_MALFORMED = TypeError, KeyError, ValueError, RecursionError


def index_columns(schema: pa.Schema) -> list[str]:
    """The columns that are an index, by the schema's metadata or by their names."""
    try:
        marked = list(json.loads(schema.metadata[b"pandas"])["index_columns"])
    except _MALFORMED:
        marked = []
    return [name for name in schema.names if name in marked or _INDEX_NAME.fullmatch(name)]


def category_columns(schema: pa.Schema) -> set[str]:
    """The columns of categories. Parquet keeps that fact for numbers only in pandas' metadata."""
    try:
        columns = json.loads(schema.metadata[b"pandas"])["columns"]
        marked = {c["field_name"] for c in columns if c["pandas_type"] == "categorical"}
    except _MALFORMED:
        marked = set()
    return {f.name for f in schema if f.name in marked or pa.types.is_dictionary(f.type)}


def kept_field(name: str, field: pa.Field) -> pa.Field:
    """An extension type whose library is not loaded, such as pandas' periods, is only metadata."""
    metadata = {k: v for k, v in (field.metadata or {}).items() if k.startswith(b"ARROW:extension")}
    return pa.field(name, field.type, metadata=metadata or None)


def mark_index(table: pa.Table, names: Sequence[str]) -> pa.Table:
    """`table` with metadata that says which columns are an index, and no other."""
    metadata = {"pandas": json.dumps({"index_columns": list(names), "columns": []})}
    return table.replace_schema_metadata(metadata if names else None)
