"""A batch's results as the Arrow columns of the output."""

from collections.abc import Mapping, Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bknn_dask.arrays import Floats, Mask
from bknn_dask.features.target import Target
from bknn_dask.model.columns import proba_names

_WHOLE = ("k_map", "max_likelihood_k")
_MOST_LIST_VALUES = 2**30  # Arrow's list offsets have 32 bits


def _array(values: np.ndarray, valid: Mask | None = None) -> pa.Array:
    return pa.array(values, mask=None if valid is None or valid.all() else ~valid)


def _numbers(values: Floats, whole: bool = False) -> pa.Array:
    return _array(np.nan_to_num(values).astype(np.int32) if whole else values, ~np.isnan(values))


def _lists(values: Floats, scored: Mask) -> pa.ChunkedArray:
    width, chunks, done = values.shape[1], [], 0
    size = _MOST_LIST_VALUES // width
    for start in range(0, len(scored), size):
        valid = scored[start : start + size]
        offsets = np.append(0, np.cumsum(valid) * width).astype(np.int32)
        items = _array(values[done : done + valid.sum()].reshape(-1))
        nulls = None if valid.all() else pa.array(~valid)
        chunks.append(pa.ListArray.from_arrays(offsets, items, mask=nulls))
        done += valid.sum()
    return pa.chunked_array(chunks, pa.list_(pa.from_numpy_dtype(values.dtype)))


def add_faults(errors: pa.Array, faults: Mapping[str, Mask]) -> pa.Array:
    """`errors`, with a reason given to each faulty row that had none."""
    for reason, rows in faults.items():
        if rows.any():
            errors = pc.coalesce(errors, pc.if_else(pa.array(rows), reason, None))
    return errors


def scored_rows(errors: pa.Array) -> Mask:
    if errors.null_count == len(errors):
        return np.ones(len(errors), bool)
    return errors.is_null().to_numpy(zero_copy_only=False)


def result_table(
    names: Sequence[str],
    values: Mapping[str, np.ndarray],
    target: Target,
    label: pa.Array | None,
    errors: pa.Array,
) -> pa.Table:
    """The output's columns, from what `scoring.score` returns."""
    scored, proba, classes = scored_rows(errors), values["proba"], target.classes
    values = {**values, **dict(zip(proba_names(target.class_names), proba.T, strict=True))}

    def column(name: str) -> pa.Array | pa.ChunkedArray:
        if name == "label":
            return label
        if name == "prediction" and classes is not None:
            return classes.take(_array(proba.argmax(axis=1), scored))
        if values[name].ndim == 2:
            return _lists(values[name], scored)
        return _numbers(values[name], name in _WHOLE)

    return pa.Table.from_arrays([*map(column, names), errors], [*names, "error"])
