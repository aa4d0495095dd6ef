"""Tables that are already in memory, as Arrow."""

from collections.abc import Iterable, Mapping
from typing import Any

import pyarrow as pa

from bknn_dask.errors import InputError
from bknn_dask.values.frames import mark_index
from bknn_dask.values.names import shown
from bknn_dask.values.text import spell


def to_arrow(frame: Any) -> pa.Table:
    """An Arrow table, a pandas or Polars frame, or a dict of columns, as an Arrow table."""
    if isinstance(frame, pa.Table):
        return frame
    if _is_pandas(frame):
        return _from_pandas(frame)
    if isinstance(frame, Mapping):
        return _from_columns(frame.items())
    if hasattr(frame, "to_arrow") and hasattr(frame, "columns"):
        return frame.to_arrow()
    if hasattr(frame, "__arrow_c_stream__"):
        try:
            return pa.table(frame)
        except pa.ArrowException:
            pass
    raise InputError(
        "Expected an Arrow table, a pandas or Polars DataFrame or a dict of columns, "
        f"not {type(frame).__name__}."
    )


def _is_pandas(frame: Any) -> bool:
    return hasattr(frame, "iloc") and hasattr(frame, "items") and getattr(frame, "ndim", 0) == 2


def _from_pandas(frame: Any) -> pa.Table:
    """A named index becomes a column, marked as pandas marks it in a file."""
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    index = [(name, frame.index.get_level_values(name)) for name in named]
    table = _from_columns([*frame.items(), *index])
    return mark_index(table, [str(name) for name in named])


def _from_columns(columns: Iterable[tuple[object, Any]]) -> pa.Table:
    named = [(str(name), _to_array(name, values)) for name, values in columns]
    if len({len(array) for _, array in named}) > 1:
        raise InputError("The columns differ in length.")
    return pa.Table.from_arrays([array for _, array in named], [name for name, _ in named])


def _to_array(name: object, values: Any) -> pa.Array | pa.ChunkedArray:
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return values
    if isinstance(values, str) or not isinstance(values, Iterable):
        raise InputError(f"Column {shown(name)} should be a sequence of values.")
    if getattr(values, "ndim", 1) == 2:
        values = list(values)
    try:
        return pa.array(values, from_pandas=True)
    except (pa.ArrowException, OverflowError, TypeError):
        # Numbers mixed with words, as a spreadsheet leaves them, are read as text would be.
        return pa.array(
            [None if _is_missing(cell) else spell(cell) for cell in values], pa.string()
        )


def _is_missing(cell: object) -> bool:
    return cell is None or (not isinstance(cell, str) and str(cell) in ("nan", "<NA>", "NaT"))
