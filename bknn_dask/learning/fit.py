"""From a training table and the user's settings to a model."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import pyarrow as pa

from bknn_dask.cores import serial_blas, usable_cores
from bknn_dask.errors import InputError
from bknn_dask.extras import require
from bknn_dask.features.preparation import prepare
from bknn_dask.features.training_set import TrainingSet
from bknn_dask.learning.outlook import leaning_notes, usual_rows
from bknn_dask.learning.plan import Plan
from bknn_dask.learning.searching import settle_search
from bknn_dask.model.checks import check_training_set
from bknn_dask.model.file import Contents
from bknn_dask.model.model import Model
from bknn_dask.model.parameters import Parameters
from bknn_dask.model.placing import metric_of
from bknn_dask.posterior.likelihoods.tabulated import Density, tabulate
from bknn_dask.progress import Progress, silent
from bknn_dask.settings.model import ModelSettings


def fit_table(
    table: pa.Table,
    target: str,
    settings: ModelSettings,
    *,
    cores: int | None = None,
    progress: Progress | None = None,
    density: Density | None = None,
    notes: Sequence[str] = (),
    na_values: Sequence[str] | None = None,
    earlier: Callable[[TrainingSet], Model | None] | None = None,
) -> Model:
    """Fit a model, learning what `settings` leaves open. The order of the rows does not matter.

    `earlier` may give the model that was made of the same rows before, which is then not learned
    again.
    """
    if density and (
        settings.likelihood or settings.task == "classification" or settings.names_guide
    ):
        raise InputError(
            "A Density is a likelihood for numbers: give no other likelihood, task or guide."
        )
    if settings.search == "approximate":
        require("faiss", "faiss")
    task = "regression" if density else settings.implied_task
    training, choices = prepare(table, target, settings, task, na_values or ())
    training = training.in_tie_order()
    with serial_blas():
        if model := earlier and earlier(training.narrowed()):
            return model
        plan = Plan(training, settings, tabulate(density, training.labels) if density else None)
        stated = plan.stated
        check_training_set(training, stated, stated.family(), metric_of(stated, training))
        cores = cores or usable_cores()
        parameters, record = plan.learn(cores, progress or silent)
        notes = (*notes, *choices, *_notes(training, settings, parameters), *record.notes)
        voters = parameters.voters(training)
        if record.leave_one_out and training.groups is None:
            notes = (*notes, *leaning_notes(voters, parameters, record.leave_one_out, cores))
        usual = usual_rows(voters, parameters, cores)
        training = training.narrowed()
        cells, search, on_search = settle_search(parameters.voters(training), parameters, settings)
        parameters, notes = replace(parameters, cells=cells), (*notes, *on_search)
        record = record.model_copy(update={"notes": notes, "usual": usual, "search": search})
        return Model(Contents(training, settings, parameters, record))


def _notes(training: TrainingSet, settings: ModelSettings, parameters: Parameters) -> list[str]:
    notes = []
    if (settings.max_neighbors or 0) > parameters.m:
        notes.append(f"m is {parameters.m}, as the training set has no more rows.")
    if parameters.copies == "once":
        notes.append(
            f"Copies of other training rows: {len(training) - len(training.uncopied):,}. A row "
            "and its copies count as one neighbour. --copies each counts them all."
        )
    return notes
