"""A hazard is the prior over the ways to cut a sequence of neighbours into runs.

Every hazard is a distribution of run lengths; the constant one is geometric. The hazard by distance
adds a factor to the odds of a cut at each gap.
"""

import math
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from bknn_dask.arrays import Floats
from bknn_dask.compiled.elementary import expm1, log
from bknn_dask.compiled.jit import kernel
from bknn_dask.compiled.lanes import WIDTH, load, store

LOG_ZERO = -1e200  # finite, so that kernels can add and subtract it without making a NaN
_LARGEST_EXPONENT = 1e6


class Cuts(NamedTuple):
    """This is a hazard in the form that the kernels take, for one batch of queries.

    In `reaches` and `ends`, entry [0, l - 1] is the log weight of a run of length l, and entry
    [1, l - 1] is that of the run that holds the farthest neighbour.
    """

    reaches: Floats  # (2, m): for the nearest run, which need not end
    ends: Floats  # (2, m): for the others
    boosts: Floats  # (queries, m): what distance adds to the log odds of a cut after each row
    outlier: Floats  # (queries,): h[0], the prior probability of k = 0


@dataclass(frozen=True)
class Hazard:
    """This is the prior over runs. `hazard` is 1 / their mean length, unless there is a table."""

    hazard: float
    outlier_prior: float
    distance_rate: float = 0.0
    shape: float | None = None  # of negative binomial run lengths
    table: tuple[float, ...] = ()  # P(L = 1), P(L = 2), ...
    fresh: bool = False  # whether a run begins at the farthest neighbour
    far_is_outlier: bool = True  # whether the distance rate holds before the first neighbour too
    past_match: float = 1.0  # with a distance rate, scales a run's chance to pass exact matches

    def cuts(self, distances: Floats) -> Cuts:
        """Return the cuts for queries whose neighbours lie at `distances` (queries, m)."""
        count, m = distances.shape
        reaches, ends = _length_weights(self.hazard, self.shape, self.table, self.fresh, m)
        if not self.distance_rate:
            return Cuts(reaches, ends, np.empty((0, m)), np.full(count, self.outlier_prior))
        padded = np.zeros(count * m + WIDTH)
        numbers = float(self.hazard), float(self.distance_rate), float(self.past_match)
        _boost(np.ascontiguousarray(distances, float), *numbers, padded)
        boosts = padded[: count * m].reshape(count, m)
        nearest = self.distance_rate * self.far_is_outlier * distances[:, 0]
        outlier = self.outlier_prior - (1 - self.outlier_prior) * np.expm1(-nearest)
        return Cuts(reaches, ends, boosts, outlier)

    def k_prior(self, m: int) -> Floats:
        """Return P(k) for k = 0..m before any label is seen, ignoring distances."""
        reaches, ends = np.exp(_length_weights(self.hazard, self.shape, self.table, self.fresh, m))
        # A run of k is the nearest if the other m - k neighbours fall into whole runs.
        whole = np.zeros(m)
        for size in range(1, m):
            whole[size] = ends[1, size - 1] + ends[0, : size - 1] @ whole[size - 1 : 0 : -1]
        weights = np.append(reaches[0, :-1] * whole[:0:-1], reaches[1, -1])
        return np.append(self.outlier_prior, (1 - self.outlier_prior) * weights / weights.sum())

    def neighbors_needed(self, tolerance: float, most: int) -> int:
        """Return the least m, up to `most`, for which the prior P(k >= m) is under `tolerance`."""
        reaches, _ = _length_weights(self.hazard, self.shape, self.table, self.fresh, most)
        enough = (1 - self.outlier_prior) * np.exp(reaches[1]) < tolerance
        return int(enough.argmax()) + 1 if enough.any() else most


@kernel
def _boost(distances: Floats, hazard: float, rate: float, past_match: float, out: Floats) -> None:
    """Fill `out`, flat and padded, with what each gap's width adds to the log odds of a cut there.

    A gap with the exponent x has the hazard 1 - (1 - hazard) exp(-x).
    """
    (count, m), after_matches = distances.shape, -math.log(past_match)
    for t in range(count):
        own, exponents = distances[t], out[t * m :]
        for i in range(m - 1):
            span = own[i + 1] - own[i]
            leaves_matches = (own[i] == 0) & (span > 0)
            exponents[i] = min(rate * span, _LARGEST_EXPONENT) + after_matches * leaves_matches
    for group in range(len(out) // WIDTH):
        x = load(out, group)
        store(out, group, x + log(1.0 - (1 - hazard) / hazard * expm1(0.0 - x)))


@lru_cache(maxsize=16)
def _length_weights(
    hazard: float, shape: float | None, table: tuple[float, ...], fresh: bool, m: int
) -> tuple[Floats, Floats]:
    if shape is None and not table:
        reach = np.arange(m) * math.log1p(-hazard)
        return np.stack([reach, reach]), np.stack([reach, reach]) + math.log(hazard)
    with np.errstate(divide="ignore"):
        laws = _tabulated(table, m) if shape is None else _negative_binomial(hazard, shape, m)
    exactly, at_least, beyond = laws
    log_mean = beyond[0]
    if fresh:
        weights = [at_least, at_least], [exactly, exactly]
    else:
        weights = [at_least, beyond - log_mean], [exactly, at_least - log_mean]
    return np.maximum(weights[0], LOG_ZERO), np.maximum(weights[1], LOG_ZERO)


def _tail_sums(logs: Floats) -> Floats:
    return np.logaddexp.accumulate(logs[::-1])[::-1]


def _tabulated(table: tuple[float, ...], m: int) -> tuple[Floats, Floats, Floats]:
    """Return the logs of P(L = l), P(L >= l) and the sum of P(L >= j) over j >= l, for l <= m."""
    exactly = np.log(np.pad(np.array(table) / sum(table), (0, m)))
    at_least = _tail_sums(exactly)
    return exactly[:m], at_least[:m], _tail_sums(at_least)[:m]


def _negative_binomial(hazard: float, shape: float, m: int) -> tuple[Floats, Floats, Floats]:
    """Return the same as `_tabulated` for L = 1 + a negative binomial, with E[L] = 1 / hazard."""
    from scipy.special import betainc, gammaln

    mean = 1 / hazard - 1
    q = mean / (mean + shape)
    x = np.arange(m)
    exactly = gammaln(x + shape) - gammaln(shape) - gammaln(x + 1)
    exactly += x * math.log(q) - shape * math.log1p(mean / shape)
    # What lies past the table: P(X >= m), and the sum of P(X >= x) over x >= m.
    rest = betainc(m, shape, q)
    rest_sum = mean * (betainc(m - 1, shape + 1, q) if m > 1 else 1.0) - (m - 1) * rest
    at_least = _tail_sums(np.append(exactly, np.log(rest)))[:m]
    return exactly, at_least, _tail_sums(np.append(at_least, np.log(max(rest_sum, 0))))[:m]
