"""The names of the output's columns."""

from collections.abc import Iterable, Sequence
from itertools import chain, count

import numpy as np
import pyarrow as pa

from bknn_dask.errors import InputError, suggestion
from bknn_dask.settings.job import ColumnSettings
from bknn_dask.spelling import spelled
from bknn_dask.values.frames import kept_field
from bknn_dask.values.names import locate, loose_name, shown

OF_K = ("k_map", "k_mean", "k_tail", "nearest_distance")
OF_LABELS = ("log_predictive", "max_likelihood", "max_likelihood_k", "outlier_probability")
_ALWAYS = ("source_file", "source_row", "error")


def result_names(class_names: Sequence[str], guided: bool, asked: ColumnSettings) -> list[str]:
    """The columns from `prediction` up to `error`, in order. Refuses what cannot be served."""
    for setting in "interval", "quantiles":
        if class_names and getattr(asked, setting):
            raise InputError(
                f"{spelled(setting)} is for regression: classes get a probability each."
            )
    present = {
        ("prediction", *proba_names(class_names)): True,
        ("prediction_sd",): not class_names,
        ("lower", "upper"): asked.interval,
        tuple(map(quantile_name, asked.quantiles)): True,
        ("k_posterior", *OF_K): True,
        ("neighbor_share",): guided,
        ("neighbor_rows", "neighbor_distances"): asked.neighbor_rows,
        ("label", *OF_LABELS): asked.labels is not None,
    }
    # A column that only another model would have may be omitted, so that a job outlives a refit.
    known = list(chain(*present))
    for name in asked.omit:
        if name in _ALWAYS:
            raise InputError(f"{spelled('omit')} cannot take {shown(name)}: every row needs it.")
        if name not in known:
            raise InputError(
                f"{spelled('omit')} names {shown(name)}, which is not a result column."
                + suggestion(name, known)
            )
    names = chain(*(group for group, is_there in present.items() if is_there))
    return [name for name in names if name not in asked.omit]


def quantile_name(level: float) -> str:
    return f"quantile_{np.format_float_positional(level)}"


def proba_names(class_names: Sequence[str]) -> tuple[str, ...]:
    """A distinct column name for each class, also to readers that ignore case."""
    return tuple(_distinct([f"proba_{name}" for name in class_names], taken=()))


def join_kept(
    table: pa.Table, keep: Sequence[str], results: pa.Table, reserved: Sequence[str] = ()
) -> pa.Table:
    """The kept columns of `table`, then `results`.

    A kept column that is named like a result, or like one of `reserved`, gets the prefix `input_`.
    """
    positions = locate(table.column_names, keep)
    taken = [*results.column_names, *reserved]
    names = _distinct(list(positions), taken, prefix="input_")
    kept = [table.column(position) for position in positions.values()]
    places = zip(names, positions.values(), strict=True)
    fields = [kept_field(name, table.field(place)) for name, place in places]
    schema = pa.schema([*fields, *results.schema], results.schema.metadata)
    return pa.Table.from_arrays([*kept, *results.columns], schema=schema)


def _distinct(names: Sequence[str], taken: Iterable[str], prefix: str = "") -> list[str]:
    """Rename those that clash, and never to a name that another has by right."""
    used = {loose_name(name) for name in taken}
    claimed = used | {loose_name(name) for name in names}
    distinct = []
    for name in names:
        if loose_name(name) in used:
            numbered = (f"{prefix}{name}_{number}" for number in count(2))
            name = next(n for n in chain([prefix + name], numbered) if loose_name(n) not in claimed)
        used.add(loose_name(name))
        claimed.add(loose_name(name))
        distinct.append(name)
    return distinct
