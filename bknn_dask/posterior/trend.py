"""The global trend under `linear`: a ridge regression on fenced, standardised features."""

from dataclasses import dataclass, replace
from typing import cast

import numpy as np

from bknn_dask.arrays import Floats, Integers
from bknn_dask.posterior.likelihood import Sample

_MOST_ROWS = 200_000  # the rows are in hash order, so the first of them are a fair sample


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


def trend_of(sample: Sample) -> Trend:
    if "trend" not in sample.derived:
        sample.derived["trend"] = _fit_trend(sample.features, sample.labels)
    return cast(Trend, sample.derived["trend"])


def _fit_trend(features: Floats, labels: Floats) -> Trend:
    """The ridge's penalty is the one with the least generalised cross-validation error."""
    low, high = fence(features)
    fenced, y = features[:_MOST_ROWS].clip(low, high), labels[:_MOST_ROWS]
    centre, scales = fenced.mean(axis=0), 1 / np.where(low < high, fenced.std(axis=0), np.inf)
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
