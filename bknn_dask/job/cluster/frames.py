"""Scoring a Dask DataFrame lazily."""

from typing import Any

import pyarrow as pa

from bknn_dask import storage
from bknn_dask.cores import serial_blas
from bknn_dask.errors import InputError
from bknn_dask.extras import require
from bknn_dask.model.columns import join_kept
from bknn_dask.model.model import Model, load
from bknn_dask.settings.job import ColumnSettings
from bknn_dask.tables.memory import to_arrow
from bknn_dask.values.names import locate


def score_lazily(frame: Any, model: Model | storage.Location, columns: ColumnSettings) -> Any:
    """The results for `frame`. The model is one task, which all partitions share."""
    require("dataframe", "pandas")
    import dask
    import dask.dataframe as dd

    if not isinstance(frame, dd.DataFrame):
        raise InputError(
            f"score_frame takes a Dask DataFrame, not {type(frame).__name__}. "
            "For a table in memory, use model.predict."
        )
    model = model if isinstance(model, Model) else load(model)
    meta = _score_partition(frame._meta, model, columns)
    key = f"bknn-model-{model.checksum}"
    shared = dask.delayed(Model.from_bytes)(model.to_bytes(), dask_key_name=key)
    return frame.map_partitions(_score_partition, shared, columns, meta=meta)


def _score_partition(frame: Any, model: Model, columns: ColumnSettings) -> Any:
    table = to_arrow(frame)
    with serial_blas():
        results = model.score_table(table, labels=columns.labels, interval=columns.interval)
    scored = results.to_pandas(types_mapper=_nullable_type).set_axis(frame.index)
    # Kept columns come from the frame itself: a trip through Arrow could change their types.
    places = locate(table.column_names, columns.keep).values()
    names = join_kept(table, columns.keep, results).column_names
    for position, (name, place) in enumerate(zip(names, places, strict=False)):
        if place < frame.shape[1]:
            scored.insert(position, name, frame.iloc[:, place])
        else:
            scored.insert(position, name, frame.index.get_level_values(table.column_names[place]))
    return scored


def _nullable_type(arrow: pa.DataType) -> Any:
    """Types that stay the same whether or not a partition has an unscored row."""
    import pandas as pd

    if pa.types.is_integer(arrow):
        return pd.api.types.pandas_dtype(str(arrow).replace("uint", "UInt").replace("int", "Int"))
    if pa.types.is_boolean(arrow):
        return pd.BooleanDtype()
    if pa.types.is_string(arrow) or pa.types.is_large_string(arrow):
        return pd.StringDtype("pyarrow")
    return None if pa.types.is_floating(arrow) else pd.ArrowDtype(arrow)
