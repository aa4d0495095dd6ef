"""The names of the output's columns."""

from collections.abc import Iterable, Sequence
from itertools import chain, count

import pyarrow as pa

from bknn_dask.values.frames import kept_field
from bknn_dask.values.names import locate, loose_name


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
