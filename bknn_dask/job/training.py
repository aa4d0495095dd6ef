"""The table that a model is fitted to, from files or from memory."""

import os
from typing import Any

import pyarrow as pa

from bknn_dask import storage, tables
from bknn_dask.errors import InputError
from bknn_dask.job.retry import DEFAULT_RETRIES, with_retries
from bknn_dask.settings.model import ModelSettings
from bknn_dask.settings.tables import TableSettings
from bknn_dask.spelling import option
from bknn_dask.tables.memory import to_arrow
from bknn_dask.values.names import loose_name


def read_training_table(
    train: Any,
    target: str,
    model: ModelSettings,
    reading: TableSettings,
    retries: int = DEFAULT_RETRIES,
) -> tuple[pa.Table, tuple[str, ...]]:
    """The table, and notes on what was guessed in reading it."""
    if (locations := _locations(train)) is None:
        return to_arrow(train), ()
    features = model.features and (*model.features, *model.side_columns)
    needed = set(map(loose_name, model.side_columns))
    ignore = [name for name in model.ignore if loose_name(name) not in needed]
    named = features, ignore, model.categorical
    return with_retries(
        "read the training table",
        retries,
        lambda: tables.read_table(locations, reading, target, *named),
    )


def check_apart(train: Any, model_file: storage.Location) -> None:
    """Refuse to save a model over the files that it is fitted to."""
    if any(storage.lies_within(each, model_file) for each in _locations(train) or ()):
        raise InputError(
            f"{option('model')} {storage.redact(os.fspath(model_file))} is the training table, or "
            "its folder."
        )


def _locations(train: Any) -> list[storage.Location] | None:
    """None for a table in memory."""
    if isinstance(train, str | os.PathLike):
        return [train]
    return list(train) if isinstance(train, list | tuple) else None
