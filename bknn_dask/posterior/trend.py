"""The global trend under `linear`: a ridge regression on fenced, standardised features."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from bknn_dask.arrays import Floats, Integers
from bknn_dask.posterior.likelihood import Sample

_MOST_ROWS = 200_000  # the rows are in hash order, so the first of them are a fair sample
_FEWEST_IN_A_TAIL, _CLEAR_GAIN = 3, 10  # rows; and squared errors of a usual size


@dataclass(frozen=True)
class Trend:
    low: Floats
    high: Floats
    centre: Floats
    scales: Floats  # 0 for a constant column
    mean: float
    slopes: Floats
    fitted: Floats  # `at` the training rows
    parameters: float  # the regression's effective number

    def standardise(self, features: Floats, columns: Integers | slice = slice(None)) -> Floats:
        fenced = features[:, columns].clip(self.low[columns], self.high[columns])
        return (fenced - self.centre[columns]) * self.scales[columns]

    def at(self, features: Floats) -> Floats:
        """The trend, less `mean`. Unlike BLAS, einsum rounds a row alike in any batch."""
        return np.einsum("ij,j->i", np.ascontiguousarray(self.standardise(features)), self.slopes)


def fence(features: Floats) -> tuple[Floats, Floats]:
    """Each column's range without its outer 1%, widened by half on either side."""
    ordered = np.sort(features[:_MOST_ROWS], axis=0)
    outer = max(len(ordered) // 100, 1) if len(ordered) >= 20 else 0
    low, high = ordered[outer], ordered[-1 - outer]
    rare = low == high  # a column that is almost always one value keeps its other values
    low, high = np.where(rare, ordered[0], low), np.where(rare, ordered[-1], high)
    return low - (high - low) / 2, high + (high - low) / 2


def trend_of(sample: Sample, tails: bool = False) -> Trend:
    """With `tails`, the fence is moved out over each tail whose labels stay on the trend."""
    if (name := "trend with tails" if tails else "trend") not in sample.derived:
        ends = _with_tails(sample) if tails else fence(sample.features)
        sample.derived[name] = _fit_trend(sample.features, sample.labels, *ends)
    return cast(Trend, sample.derived[name])


def has_tails(sample: Sample) -> bool:
    return not np.array_equal(_with_tails(sample), fence(sample.features))


def _with_tails(sample: Sample) -> tuple[Floats, Floats]:
    """A long delay or a large order takes its label with it. A mistyped value does not."""
    features, labels = sample.features[:_MOST_ROWS], sample.labels[:_MOST_ROWS]
    low, high = fence(features)
    inside = ((low <= features) & (features <= high)).all(axis=1)
    if inside.all() or inside.mean() < 0.5:
        return low, high
    trend = _fit_trend(features[inside], labels[inside], low, high)
    errors = labels - trend.mean - trend.at(features)

    def moved(end: Floats, farthest: Floats, beyond: Floats) -> Floats:
        shifts = beyond * trend.scales * trend.slopes
        gains = 2 * np.einsum("i,ij->j", errors, shifts) - np.einsum("ij,ij->j", shifts, shifts)
        is_clear = gains > _CLEAR_GAIN * (errors[inside] ** 2).mean()
        return np.where(is_clear & ((beyond != 0).sum(axis=0) >= _FEWEST_IN_A_TAIL), farthest, end)

    return (
        moved(low, features.min(axis=0), np.minimum(features - low, 0)),
        moved(high, features.max(axis=0), np.maximum(features - high, 0)),
    )


def _fit_trend(features: Floats, labels: Floats, low: Floats, high: Floats) -> Trend:
    """The ridge's penalty is the one with the least generalised cross-validation error."""
    fenced, y = features[:_MOST_ROWS].clip(low, high), labels[:_MOST_ROWS]
    centre, scales = (
        fenced.mean(axis=0),
        1 / np.where(np.ptp(fenced, axis=0) > 0, fenced.std(axis=0), np.inf),
    )
    x, mean, count = (fenced - centre) * scales, float(y.mean()), len(y)
    values, vectors = np.linalg.eigh(x.T @ x)
    values, projected = values.clip(0), vectors.T @ (x.T @ (y - mean))
    gains = 1 / (values + count * np.logspace(-5, 4, 37)[:, None])
    squares = ((y - mean) ** 2).sum() - (projected**2 * gains * (2 - values * gains)).sum(axis=1)
    parameters = (values * gains).sum(axis=1)
    best = np.argmin(squares / np.maximum(count - 1 - 1.4 * parameters, 1e-9) ** 2)
    slopes = vectors @ (projected * gains[best])
    trend = Trend(low, high, centre, scales, mean, slopes, np.empty(0), float(parameters[best]))
    return replace(trend, fitted=trend.at(features))
