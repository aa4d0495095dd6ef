"""What must hold between a training set and its parameters, in a fit and in a model file."""

from collections import defaultdict
from collections.abc import Mapping

import numpy as np

from bknn_dask.arrays import Integers, Mask, has_form, row_blocks
from bknn_dask.errors import InputError
from bknn_dask.features.encoding import LARGEST
from bknn_dask.features.training_set import TrainingSet
from bknn_dask.model.parameters import Parameters, sample_for
from bknn_dask.model.placing import check_one_hot
from bknn_dask.model.priors import check_prior, label_faults
from bknn_dask.neighbors.metrics import Metric
from bknn_dask.posterior.likelihood import Family
from bknn_dask.spelling import option

_MOST_AXES = 64


def check_training_set(
    training: TrainingSet, parameters: Parameters, family: Family, metric: Metric
) -> None:
    """Refuse rows that the likelihood or the metric cannot use, and prior keys that do not fit."""
    rows = training.rows
    for reason, faulty in label_faults(family, training.labels).items():
        if faulty.any():
            label = training.labels[faulty][rows[faulty].argmin()]
            _refuse({f"{training.target.name!r} is {label:g}, but {reason}": faulty}, rows)
    faults: dict[str, Mask] = defaultdict(lambda: np.zeros(len(rows), bool))
    for block in row_blocks(training.features):
        for reason, faulty in metric.all_faults(training.features[block].astype(float)).items():
            faults[reason][block] = faulty
    _refuse(faults, rows)
    if (cells := parameters.cells) and not (
        metric.p == 2 and cells.is_sound(len(training), len(metric.scales), parameters.m)
    ):
        raise InputError("There is a fault in its approximate index.")
    if family.uses_features:
        check_one_hot(training, option("likelihood", "linear"), every_level=False)
    check_prior(parameters, family, sample_for(family, training))


def _refuse(faults: Mapping[str, Mask], rows: Integers) -> None:
    for reason, faulty in faults.items():
        if count := int(faulty.sum()):
            others = f" and {count - 1:,} more" if count > 1 else ""
            raise InputError(
                f"In training row {rows[faulty].min()} (counted from 0){others}, {reason}."
            )


def check_stored(training: TrainingSet, parameters: Parameters) -> None:
    """A stranger's file can pass its checksum and still be wrong, and kernels check no bounds."""
    if not _rows_are_sound(training):
        raise InputError("There is a fault in its training rows.")
    classes, width = len(training.target.class_names), training.encoding.width
    scores, guide, scaling = (classes if classes > 2 else 1), parameters.guide, parameters.scaling
    density, curves, trend = parameters.density, parameters.curves, parameters.trend
    plane, trees = parameters.plane, parameters.trees
    axes = curves.points.shape[-1] if curves and curves.points.ndim else 0
    needs = {
        "m": 1 <= parameters.m <= len(parameters.voters(training)),
        "hazard": parameters.hazard is not None or bool(parameters.run_length_table),
        "outlier prior": parameters.outlier_prior is not None,
        "scaling": scaling not in (None, "auto") and (scaling == "curves") == bool(curves),
        "likelihood": (parameters.likelihood is None) != (density is None),
        "task": (parameters.likelihood == "categorical") == bool(classes),
        "classes": not classes or np.isin(training.labels, np.arange(classes)).all(),
        "density": not density or (density.is_sound() and guide == "none"),
        "guide": guide != "auto"
        and (guide == "linear", guide == "trees") == (bool(plane), bool(trees)),
        "guide columns": guide != "columns" or _guide_is_sound(training, parameters.guide_columns),
        "class weights": isinstance(weights := parameters.class_weight, dict)
        and set(weights) in (set(), set(training.target.class_names)),
        "curves": not curves or (1 <= axes <= _MOST_AXES and curves.is_sound(width, axes)),
        "trend": not trend or trend.is_sound(width, 1),
        "plane": not plane or plane.is_sound(width, scores),
        "trees": not trees or trees.is_sound(width, scores),
    }
    for what, holds in needs.items():
        if not holds:
            raise InputError(f"There is a fault in its {what}.")


def check_prior_is_whole(training: TrainingSet, parameters: Parameters, family: Family) -> None:
    needed = (key for key in family.defaults(training.sample) if "." not in key)
    if absent := [key for key in needed if key not in parameters.prior]:
        raise InputError(f"Its prior lacks {absent[0]!r}.")


def _guide_is_sound(training: TrainingSet, names: tuple[str, ...]) -> bool:
    classes, guide = len(training.target.class_names), training.guide
    return (
        guide is not None
        and len(set(names)) == len(names) in (max(classes, 1), 1 if classes == 2 else None)
        and (guide.dtype, guide.shape) == (np.float64, (len(training), len(names)))
        and bool(np.abs(guide).max() <= LARGEST)
    )


def _rows_are_sound(training: TrainingSet) -> bool:
    count, features, originals = training.labels.size, training.features, training.originals
    if not (
        count
        and (training.guide is None or training.guide.shape[:1] == (count,))
        and features.dtype in (np.float64, np.float32)
        and features.shape == (count, training.encoding.width)
        and has_form(training.labels, np.float64, count)
        and has_form(training.rows, np.int64, count)
        and has_form(originals, np.int64, count)
        and 0 <= originals.min() <= originals.max() < count
        and (originals[originals] == originals).all()
    ):
        return False
    start = 0
    for feature in training.encoding.features:
        values, start = features[:, start : start + feature.width], start + feature.width
        values = np.where(np.isnan(values), 0, values) if feature.keeps_holes else values
        if not -LARGEST <= float(values.min()) <= float(values.max()) <= LARGEST:
            return False
        if feature.levels and (values != values.round().clip(0, len(feature.levels) - 1)).any():
            return False
    return True
