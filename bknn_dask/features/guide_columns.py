"""The user's own model as the guide: its predictions, read from columns of a table."""

import re
from collections.abc import Sequence

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bknn_dask.arrays import Floats
from bknn_dask.errors import InputError
from bknn_dask.features.encoding import Encoding, Feature
from bknn_dask.features.target import Target
from bknn_dask.spelling import option
from bknn_dask.values.names import listed, shown

_LEAST_PROBABILITY = 1e-6  # a forest often says 0, and is not that sure


def read_guide(
    table: pa.Table, names: Sequence[str], classes: bool, marks: tuple[str, ...] = ()
) -> tuple[Floats, pa.Array]:
    """The columns as numbers, and why each row is not usable, or null."""
    columns = [Feature(name=name, kind="number") for name in names]
    values, errors = Encoding(features=tuple(columns), na_values=marks).encode(table)
    for column, own in zip(columns, values.T, strict=True):
        if classes and (outside := _are_no_probabilities(own)).any():
            errors = pc.coalesce(errors, column.reason(outside, "is outside 0 to 1"))
    return values, errors


def check_probabilities(values: Floats, names: Sequence[str]) -> None:
    for name, own in zip(names, values.T, strict=True):
        if (outside := _are_no_probabilities(own)).any():
            raise InputError(
                f"The guide column {shown(name)} must hold probabilities, but {outside.sum():,} of "
                f"its values lie outside 0 to 1, such as {own[outside].max():g}."
            )


def _are_no_probabilities(values: Floats) -> np.ndarray:
    return (values < 0) | (values > 1 + _LEAST_PROBABILITY)  # float32 sums can pass 1 a little


def as_scores(values: Floats, classes: int) -> Floats:
    """As any guide gives them: a number, the log odds of the second of two classes, or logs."""
    if not classes:
        return values
    if values.shape[1] < classes:
        values = np.hstack([1 - values, values])
    logs = np.log(np.maximum(values, _LEAST_PROBABILITY))
    return logs[:, 1:] - logs[:, :1] if classes == 2 else logs


def class_order(names: Sequence[str], target: Target) -> list[int]:
    """The place among `names` of each class's column: as given, unless they end in the classes."""
    classes = target.class_names
    if len(names) != max(len(classes), 1) and (len(names), len(classes)) != (1, 2):
        wanted = f"a column for each class ({listed(classes)})" if classes else "one column"
        raise InputError(
            f"{option('guide_columns')} needs {wanted}{', or one' * (len(classes) == 2)}, "
            f"and it names {len(names):,}."
        )
    named = [_class_named_by(name, classes) for name in names]
    if len(classes) == 2 and named == [classes[0]]:
        raise InputError(
            f"A lone guide column is the probability of the second class, {shown(classes[1])}, "
            f"but {shown(names[0])} seems to be that of the first. Give the other, or both."
        )
    by_name = set(named) == set(classes)
    return [named.index(each) for each in classes] if by_name else list(range(len(names)))


def _class_named_by(column: str, classes: Sequence[str]) -> str | None:
    ends = (each for each in classes if re.search(rf"(^|[\W_]){re.escape(each)}$", column))
    return max(ends, key=len, default=None)
