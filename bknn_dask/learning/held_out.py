"""Leave-one-out predictions on a sample of the training set, and their score."""

import math
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from bknn_dask.arrays import Floats, Integers
from bknn_dask.cores import thread_map
from bknn_dask.model.problem import Problem, hazard_of
from bknn_dask.neighbors.index import Index, without_self
from bknn_dask.posterior.likelihood import Neighbors, NumericPredictive, log_predictive
from bknn_dask.settings.model import ModelSettings

MOST_HELD_OUT = 6000
COVERAGE = 0.9
_MOST_NEIGHBORS = 512  # a larger m would make every trial too slow
_MISCOVERAGE = 100  # makes a miss by one point cost as much as 1% more error
_LEAST_LOG_LIKELIHOOD = -50.0  # below that of the labels' own spread; bounds one wild label's say


class Found(NamedTuple):
    """Each held-out row's nearest other rows."""

    distances: Floats
    rows: Integers


class Score(NamedTuple):
    """Means over the held-out rows. For classes, `square` is the Brier score."""

    square: float
    log_likelihood: float
    coverage: float  # of the 90% interval, where that was asked for
    classes: int

    def loss(self, likelihood_share: float) -> float:
        """log(MSE) / 2 - share * log likelihood, or for classes Brier score + log loss / 2.

        Likelihood alone chases duplicated rows, and squared error alone ignores the intervals.
        """
        if self.classes:
            return self.square - self.log_likelihood / 2
        loss = math.log(max(self.square, 1e-300)) / 2 - likelihood_share * self.log_likelihood
        return loss + _MISCOVERAGE * (self.coverage - COVERAGE) ** 2

    def figures(self) -> dict[str, float]:
        if self.classes:
            # With two classes, it is usual to count one of the two equal squares.
            brier = self.square / 2 if self.classes == 2 else self.square
            return {"brier": brier, "log_loss": -self.log_likelihood}
        return {"rmse": math.sqrt(self.square), "log_likelihood": self.log_likelihood}


@dataclass(frozen=True)
class HeldOut:
    """Holds out each of the first `count` rows in turn. Tie order makes them a random sample."""

    problem: Problem
    count: int
    cores: int

    @classmethod
    def affordable(cls, problem: Problem, settings: ModelSettings, cores: int) -> "HeldOut":
        """Fewer rows where the likelihood, m or the number of features makes each one costly."""
        m = min(cast(int, settings.max_neighbors), _MOST_NEIGHBORS)
        cost = max(problem.family(settings).cost * (m / 48) ** 2, problem.encoding.width / 40, 1)
        count = max(int(MOST_HELD_OUT / cost**0.5), 200)
        return cls(problem, min(count, len(problem.labels)), cores)

    def search(self, settings: ModelSettings, m: int) -> Found:
        metric = self.problem.metric(settings)
        points = metric.place(self.problem.features)
        m = min(m, len(points) - 1, _MOST_NEIGHBORS)
        index = Index(points, metric.scales, metric.p, m + 1)
        found = Found(np.empty((self.count, m)), np.empty((self.count, m), np.uint32))

        def search_part(part: Integers) -> None:
            norms, found.rows[part] = without_self(*index.search(points[part]), part)
            found.distances[part] = metric.distance(norms)

        thread_map(search_part, self.parts(index.order(points[: self.count])), self.cores)
        return found

    def score(self, settings: ModelSettings, found: Found, intervals: bool = False) -> Score:
        """With the first `settings.max_neighbors` of the neighbours `found`."""
        problem, m = self.problem, cast(int, settings.max_neighbors)
        family, hazard, sample = problem.family(settings), hazard_of(settings), problem.sample
        infer = family.build(settings.prior, sample)
        least, most = _LEAST_LOG_LIKELIHOOD, 0.0
        if not family.discrete:
            # A density over 1 / resolution claims more than the labels record, and earns nothing.
            least, most = least - math.log(sample.spread), -math.log(sample.resolution)

        def sums(part: Integers) -> tuple[float, float, float]:
            neighbors = Neighbors(found.rows[part, :m], problem.features[part])
            predictive = infer(neighbors, hazard.cuts(found.distances[part, :m]))
            labels, means = problem.labels[part], predictive.mean()
            logs = log_predictive(predictive.k_posterior, predictive.log_likelihoods(labels))
            if sample.classes:
                errors = means - (labels[:, None] == np.arange(len(sample.classes)))
            else:  # where the user's prior has no mean, the likelihood alone decides
                errors = np.nan_to_num(means - labels, nan=sample.spread)
            covered = COVERAGE * len(part)
            if intervals:
                covered = _covered(cast(NumericPredictive, predictive), labels)
            return (errors**2).sum(), logs.clip(least, most).sum(), covered

        totals = np.sum(thread_map(sums, self.parts(np.arange(self.count)), self.cores), axis=0)
        square, log_likelihood, coverage = (totals / self.count).tolist()
        return Score(square, log_likelihood, coverage, len(sample.classes))

    def parts(self, rows: Integers) -> list[Integers]:
        """The same whatever the cores, so that sums round the same way."""
        return np.array_split(rows, 2 * math.ceil(len(rows) / 1000))


def _covered(predictive: NumericPredictive, labels: Floats) -> float:
    """How many labels lie in their intervals, with soft edges so that it has a gradient."""
    lower, upper = predictive.quantile((1 - COVERAGE) / 2), predictive.quantile((1 + COVERAGE) / 2)
    depth = np.minimum(labels - lower, upper - labels) / np.maximum(upper - lower, 1e-300)
    return float((1 + np.tanh(depth / 0.08)).sum() / 2)
