"""Features such as a month or a year, which only say when a row was made.

Later rows bring a new value of such a clock. A held-out period shares its value with the next one,
so learning cannot see that, and would carry the last month's luck into the future.
"""

import numpy as np
import pyarrow as pa

from bknn_dask.arrays import Floats
from bknn_dask.features.encoding import Feature
from bknn_dask.features.groups import PERIODS, periods_of

_OUT_OF_STEP = 0.02  # of the rows: a clock may keep another time zone
_CHANCE = 0.01


def idle_clocks(
    features: list[Feature], table: pa.Table, times: Floats, labels: Floats, are_classes: bool
) -> list[str]:
    """The clocks whose values' labels differ no more than those of their own stretches do."""
    names = []
    for feature in (each for each in features if each.kind == "number"):
        values = feature.read(table[feature.name]).values[:, 0]
        known = np.isfinite(values) & np.isfinite(times)
        own = values[known], times[known]
        if _is_clock(*own) and _is_idle(*own, labels[known], are_classes):
            names.append(feature.name)
    return names


def _is_clock(values: Floats, times: Floats) -> bool:
    if not 2 <= len(np.unique(values)) <= PERIODS:  # with more, a period has values of its own
        return False
    in_time = (way[np.lexsort((way, times))] for way in (values, -values))
    return any((way != np.sort(way)).mean() <= _OUT_OF_STEP for way in in_time)


def _is_idle(values: Floats, times: Floats, labels: Floats, are_classes: bool) -> bool:
    """By an analysis of variance, on the mean labels of a few stretches of each value's time."""
    from scipy.special import fdtrc

    def means(rows: Floats) -> Floats:
        if are_classes:
            return np.bincount(rows.astype(int), minlength=int(labels.max()) + 1) / len(rows)
        return np.sort(rows).mean(keepdims=True)

    by_value = []
    for value in np.unique(values):
        own, stretches = labels[values == value], periods_of(times[values == value])
        by_value.append(np.array([means(own[stretches == each]) for each in np.unique(stretches)]))
    every = np.vstack(by_value)
    if not (freedom := len(every) - len(by_value)):  # each value is a period, and is held out whole
        return False
    within = sum(len(each) * each.var(axis=0) for each in by_value)
    between = (len(every) * every.var(axis=0) - within).clip(0) / (len(by_value) - 1)
    chances = fdtrc(len(by_value) - 1, freedom, between / (within / freedom + 1e-300))
    return bool(chances.min() * max(len(chances) - 1, 1) > _CHANCE)
