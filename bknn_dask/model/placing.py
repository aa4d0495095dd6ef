"""The metric that parameters make: where a row lies, by scales or by curves."""

from dataclasses import replace

import numpy as np

from bknn_dask.errors import InputError
from bknn_dask.features.training_set import TrainingSet
from bknn_dask.limits import MAX_FEATURES, MAX_MODEL_BYTES, MAX_ONE_HOT_LEVELS
from bknn_dask.model.parameters import Parameters
from bknn_dask.neighbors.metrics import NORMS, Metric, make_metric
from bknn_dask.spelling import option
from bknn_dask.values.names import shown


def metric_of(parameters: Parameters, training: TrainingSet) -> Metric:
    """A metric that takes rows of the encoded matrix."""
    if curves := parameters.curves:
        return Metric(np.ones(curves.points.shape[1]), 2, curves.at)
    name, scaled = parameters.metric, parameters.scaling != "none"
    if name in NORMS:
        axes, values = training.axes, training.features[:, :0]
        standard = training.standard_scales if scaled else 1.0
    else:
        check_one_hot(training, option("metric", name), every_level=True)
        axes, values = training.one_hot_axes, training.one_hot_axes(training.features)
        standard = axes.standard_scales(values) if scaled else 1.0
    scales = np.array([parameters.feature_weight.get(each, 1.0) for each in axes.names]) * standard
    centre = values.mean(axis=0, dtype=float) if scaled else np.zeros(len(scales))
    metric = make_metric(
        name, parameters.minkowski_p, values, axes.names, centre, scales, axes.coded
    )
    return replace(
        metric,
        place=lambda features: metric.place(axes(features)),
        faults=lambda features: metric.faults(axes(features)),
        vectors=axes,
    )


def check_one_hot(training: TrainingSet, needed_by: str, *, every_level: bool) -> None:
    """Refuse a training set that is too large with an axis for each level."""
    widest = max(training.encoding.features, key=lambda feature: len(feature.levels))
    width = len(training.one_hot_axes.source)
    if (
        (every_level and len(widest.levels) > MAX_ONE_HOT_LEVELS)
        or width > MAX_FEATURES
        or 8 * width * len(training) > MAX_MODEL_BYTES
    ):
        raise InputError(
            f"{needed_by} needs a column for each level, and there are too many: "
            f"{shown(widest.name)} has {len(widest.levels):,}. Leave it out with "
            f"{option('ignore')}."
        )
