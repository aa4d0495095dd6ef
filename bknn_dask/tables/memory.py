"""Tables that are already in memory, as Arrow."""

from collections.abc import Iterable, Mapping
from contextlib import suppress
from datetime import datetime
from typing import Any

import numpy as np
import pyarrow as pa

from bknn_dask.errors import InputError
from bknn_dask.limits import MAX_FEATURES, MAX_MODEL_BYTES
from bknn_dask.values.frames import mark_index
from bknn_dask.values.names import shown
from bknn_dask.values.text import spell


def to_arrow(frame: Any) -> pa.Table:
    """An Arrow table, a pandas, Polars or Dask frame, or a dict of columns, as an Arrow table."""
    frame = computed(frame)
    if isinstance(frame, pa.Table):
        return frame
    if _is_pandas(frame):
        return _from_pandas(frame)
    if library_of(frame) == "polars" and hasattr(frame, "columns"):
        return _from_columns((series.name, _from_polars(series)) for series in frame)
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


def library_of(frame: Any) -> str | None:
    """`pandas`, `polars` or `dask`, for their objects and those of subclasses."""
    if hasattr(type(frame), "__dask_graph__"):
        return "dask"
    packages = {cls.__module__.partition(".")[0] for cls in type(frame).__mro__}
    return next((name for name in ("pandas", "polars") if name in packages), None)


def computed(frame: Any) -> Any:
    """The rows of a lazy frame or array. Any other is given back."""
    if library_of(frame) == "dask":
        return frame.compute()
    return frame.collect() if library_of(frame) == "polars" and hasattr(frame, "collect") else frame


def dense(matrix: Any) -> np.ndarray:
    """A sparse matrix as an array, unless no model could hold it."""
    rows, columns = matrix.shape
    if columns > MAX_FEATURES or 8 * rows * columns > MAX_MODEL_BYTES:
        raise InputError(
            f"The sparse matrix is {rows:,} by {columns:,}. A model holds it dense, up to "
            f"{MAX_FEATURES:,} columns and {MAX_MODEL_BYTES >> 30} GiB. Give it fewer columns, "
            "as TruncatedSVD does, or give categories as they are, with no one-hot encoding."
        )
    return matrix.toarray()


def _from_polars(series: Any) -> Any:
    """Arrow has no integers of 128 bits, and would take Python objects for their addresses."""
    if series.dtype.is_object():
        return series.to_list()
    try:
        return series.to_frame().to_arrow().column(0)
    except pa.ArrowInvalid:
        return series.to_list()


def _is_pandas(frame: Any) -> bool:
    return hasattr(frame, "iloc") and hasattr(frame, "items") and getattr(frame, "ndim", 0) == 2


def _from_pandas(frame: Any) -> pa.Table:
    """A named index becomes a column, marked as pandas marks it in a file."""
    index = {
        str(name): frame.index.get_level_values(name)
        for name in frame.index.names
        if name is not None and name not in frame.columns
    }
    return mark_index(_from_columns([*frame.items(), *index.items()]), list(index))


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
        values = list(dense(values) if hasattr(values, "toarray") else values)
    elif library_of(values) == "pandas" and hasattr(values, "sparse"):
        values = values.sparse.to_dense()
    elif isinstance(values, np.ndarray) and values.dtype.kind in "iuf":
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
    with suppress(pa.ArrowException, OverflowError, TypeError):
        return _in_one_type(values)
    # Numbers mixed with words, as a spreadsheet leaves them, are read as text would be.
    return pa.array([None if _is_missing(cell) else spell(cell) for cell in values], pa.string())


def _in_one_type(values: Any) -> pa.Array | pa.ChunkedArray:
    """Arrow infers no unsigned integers, and goes by the first of dates mixed with times."""
    try:
        array = pa.array(values, from_pandas=True)
    except OverflowError:
        return pa.array(values, pa.uint64(), from_pandas=True)
    if pa.types.is_date(array.type) and any(
        isinstance(cell, datetime) and not _is_missing(cell) for cell in values
    ):
        raise TypeError("dates are mixed with times")
    return array


def _is_missing(cell: object) -> bool:
    return cell is None or (not isinstance(cell, str) and str(cell) in ("nan", "<NA>", "NaT"))
