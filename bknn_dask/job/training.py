"""Fitting a model to files or to a table in memory. It needs no cluster."""

import os
from collections.abc import Callable
from typing import Any

from bknn_dask import storage, tables
from bknn_dask.errors import InputError
from bknn_dask.learning.fit import fit_table
from bknn_dask.model.model import Model
from bknn_dask.posterior.likelihoods.tabulated import Density
from bknn_dask.settings.job import CoreSettings, parse_groups
from bknn_dask.settings.model import ModelSettings
from bknn_dask.settings.tables import TableSettings
from bknn_dask.spelling import option
from bknn_dask.tables.memory import to_arrow

Progress = Callable[[str, float, float], None]
"""Called with a stage's name, the amount of it that is done, and its total."""


def fit(
    train: Any,
    target: str,
    *,
    model: storage.Location | None = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Model:
    """Fit a model, as `bknn fit` does, and save it to `model` if that is given.

    `train` is a file, folder, glob or URL, a list of them, or an Arrow, pandas or Polars table.
    `settings` are the model and text file options, and `cores`. `likelihood` may be a `Density`.

    >>> fit({"x": [0.0, 0.1, 0.9, 1.0], "y": ["a", "a", "b", "b"]}, "y", hazard=0.2).m
    4
    """
    density = None
    if isinstance(settings.get("likelihood"), Density):
        density = settings.pop("likelihood")
    options, text, machine = parse_groups((ModelSettings, TableSettings, CoreSettings), settings)
    notes: tuple[str, ...] = ()
    if isinstance(train, str | os.PathLike):
        train = [train]
    if isinstance(train, list | tuple):
        if model is not None and any(storage.lies_within(each, model) for each in train):
            raise InputError(
                f"{option('model')} {storage.redact(os.fspath(model))} is the training table, or "
                "its folder."
            )
        named = options.features, options.ignore, options.categorical
        table, notes = tables.read_table(train, text, target, *named)
    else:
        table = to_arrow(train)
    fitted = fit_table(
        table, target, options, cores=machine.cores, progress=progress, density=density, notes=notes
    )
    if model is not None:
        fitted.save(model)
    return fitted
