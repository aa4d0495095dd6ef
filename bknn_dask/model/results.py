"""A batch's results as the Arrow columns of the output."""

from collections.abc import Mapping

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bknn_dask.arrays import Floats, Mask
from bknn_dask.features.target import Target
from bknn_dask.model.columns import proba_names

_WHOLE = ("k_map", "max_likelihood_k")
_ORDER = (
    "prediction_sd",
    "lower",
    "upper",
    "k_posterior",
    "k_map",
    "k_mean",
    "k_tail",
    "nearest_distance",
    "neighbor_share",
    "label",
    "log_predictive",
    "max_likelihood",
    "max_likelihood_k",
    "outlier_probability",
)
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
    return pa.chunked_array(chunks, pa.list_(pa.float32()))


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
    values: Mapping[str, np.ndarray], target: Target, label: pa.Array | None, errors: pa.Array
) -> pa.Table:
    """The output's columns, from what `scoring.score` returns."""
    scored = scored_rows(errors)
    if target.classes is None:
        columns = {"prediction": _numbers(values["prediction"])}
    else:
        proba = values["proba"]
        columns = {"prediction": target.classes.take(_array(proba.argmax(axis=1), scored))}
        columns |= zip(proba_names(target.class_names), map(_numbers, proba.T), strict=True)
    for name in _ORDER:
        if name == "k_posterior":
            columns[name] = _lists(values[name], scored)
        elif name == "label" and label is not None:
            columns[name] = label
        elif name in values:
            columns[name] = _numbers(values[name], name in _WHOLE)
    return pa.Table.from_arrays([*columns.values(), errors], [*columns, "error"])
