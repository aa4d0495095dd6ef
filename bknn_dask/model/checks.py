"""What must hold between a training set and its settings, after a fit and in a model file."""

from collections.abc import Mapping

import numpy as np

from bknn_dask.arrays import Integers, Mask
from bknn_dask.errors import InputError
from bknn_dask.features.encoding import LARGEST
from bknn_dask.model.priors import check_prior, label_faults
from bknn_dask.model.problem import Problem
from bknn_dask.settings.model import ModelSettings


def check_training_set(problem: Problem, rows: Integers, settings: ModelSettings) -> None:
    """Refuse rows that the likelihood or the metric cannot use, and prior keys that do not fit."""
    family = problem.family(settings)
    huge = (np.abs(problem.features) > LARGEST).any(axis=1)
    _refuse({f"a feature is over {LARGEST:.0e} in size": huge}, rows)
    for reason, faulty in label_faults(family, problem.labels).items():
        if faulty.any():
            label = problem.labels[faulty][rows[faulty].argmin()]
            _refuse({f"{problem.target.name!r} is {label:g}, but {reason}": faulty}, rows)
    _refuse(problem.metric(settings).all_faults(problem.features), rows)
    check_prior(settings.prior, family, settings.likelihood, problem.sample)


def _refuse(faults: Mapping[str, Mask], rows: Integers) -> None:
    for reason, faulty in faults.items():
        if count := int(faulty.sum()):
            others = f" and {count - 1:,} more" if count > 1 else ""
            raise InputError(
                f"In training row {rows[faulty].min()} (counted from 0){others}, {reason}."
            )


def check_complete(problem: Problem, rows: Integers, settings: ModelSettings) -> None:
    """A stranger's file can pass its checksum and still be wrong, and kernels check no bounds."""
    classes, table = problem.sample.classes, problem.table
    needs = {
        "m": 1 <= (settings.max_neighbors or 0) <= len(rows),
        "hazard": settings.hazard is not None or bool(settings.run_length_table),
        "outlier prior": settings.outlier_prior is not None,
        "scaling": settings.scaling is not None,
        "likelihood": (settings.likelihood is None) != (table is None),
        "task": (settings.likelihood == "categorical") == bool(classes),
        "classes": not classes or np.isin(problem.labels, np.arange(len(classes))).all(),
        "density": not table or (np.diff(table.support).min() > 0 and table.weights.min() > 0),
    }
    for what, holds in needs.items():
        if not holds:
            raise InputError(f"There is a fault in its {what}.")
    check_training_set(problem, rows, settings)
    if absent := [
        k
        for k in problem.family(settings).defaults(problem.sample)
        if "." not in k and k not in settings.prior
    ]:
        raise InputError(f"Its prior lacks {absent[0]!r}.")
