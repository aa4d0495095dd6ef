"""From a training table and the user's settings to a model."""

import hashlib
from collections.abc import Sequence

import numpy as np
import pyarrow as pa

from bknn_dask.arrays import Floats
from bknn_dask.cores import serial_blas, usable_cores
from bknn_dask.errors import InputError
from bknn_dask.features.training_set import TrainingSet, prepare
from bknn_dask.learning.plan import learn
from bknn_dask.model.checks import check_training_set
from bknn_dask.model.model import Model
from bknn_dask.model.priors import base_key
from bknn_dask.model.problem import Problem
from bknn_dask.neighbors.ties import tie_order
from bknn_dask.posterior.likelihoods.tabulated import Density, tabulate
from bknn_dask.progress import Progress
from bknn_dask.settings.model import ModelSettings
from bknn_dask.spelling import spelled
from bknn_dask.values.names import find_column

_SELF_SCALED = ("cosine", "mahalanobis", "haversine")


def fit_table(
    table: pa.Table,
    target: str,
    settings: ModelSettings,
    *,
    cores: int | None = None,
    progress: Progress | None = None,
    density: Density | None = None,
    notes: Sequence[str] = (),
) -> Model:
    """Fit a model, learning what `settings` leaves open. The order of the rows does not matter."""
    if density and (settings.likelihood or settings.task == "classification"):
        raise InputError("A Density is a likelihood for numbers: give no other likelihood or task.")
    training = prepare(table, target, settings, "regression" if density else settings.implied_task)
    order = tie_order(training.features, _label_keys(training))
    labels, rows = training.labels[order], training.rows[order].astype(np.int64)
    own = tabulate(density, labels) if density else None
    problem = Problem(training.encoding, training.target, training.features[order], labels, own)
    notes = [*notes, *training.notes]
    if (settings.max_neighbors or 0) > len(rows):
        notes.append(f"m is {len(rows)}, as the training set has no more rows.")
    candidates = _candidates(problem, settings)
    del training
    with serial_blas():
        check_training_set(problem, rows, candidates[0])
        final, record = learn(problem, candidates, cores or usable_cores(), progress)
        return Model(
            problem, rows, final, record.model_copy(update={"notes": (*notes, *record.notes)})
        )


def _label_keys(training: TrainingSet) -> Floats:
    """Classes are hashed by name: a new class would shift the others' indices."""
    if training.target.task == "regression":
        return training.labels
    digests = (hashlib.sha256(name.encode()).digest() for name in training.target.class_names)
    keys = np.array([int.from_bytes(digest[:6]) for digest in digests], float)
    return keys[training.labels.astype(int)]


def _candidates(problem: Problem, settings: ModelSettings) -> list[ModelSettings]:
    """The user's settings under each likelihood that they leave possible."""
    names = problem.encoding.names
    weights = {}
    for name, weight in settings.feature_weight.items():
        try:
            weights[find_column(names, name)] = weight
        except InputError:
            raise InputError(
                f"{spelled('feature_weight')} names {name!r}, which is not a feature."
            ) from None
    if all(weights.get(name, 1) == 0 for name in names):
        raise InputError(f"{spelled('feature_weight')} cannot be 0 for every feature.")
    likelihoods: list[str | None] = [settings.likelihood]
    if settings.likelihood is None and problem.table is None:
        if problem.target.task == "classification":
            likelihoods = ["categorical"]
        else:
            sloped = "slope_precision" in map(base_key, settings.prior)
            likelihoods = ["linear"] if sloped else ["normal", "linear"]
    scaling = settings.scaling or ("none" if settings.metric in _SELF_SCALED else "learned")
    update = {
        "scaling": scaling,
        "prior": dict(sorted(settings.prior.items())),
        "feature_weight": {name: weights[name] for name in names if name in weights},
    }
    return [settings.model_copy(update=update | {"likelihood": name}) for name in likelihoods]
