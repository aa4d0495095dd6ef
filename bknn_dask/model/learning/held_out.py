"""Leave-one-out predictions on a sample of the training set, and their score."""

import math
from dataclasses import dataclass
from typing import NamedTuple, cast

import numpy as np

from bknn_dask.arrays import Floats, Integers
from bknn_dask.cores import thread_map
from bknn_dask.model.problem import Problem, hazard_of
from bknn_dask.neighbors.index import Index
from bknn_dask.posterior.likelihood import Neighbors, log_predictive
from bknn_dask.settings.model import ModelSettings

_LEAST_LOG_LIKELIHOOD = -50.0  # below that of the labels' own spread; bounds one wild label's say


class Found(NamedTuple):
    """Each held-out row's nearest other rows."""

    distances: Floats
    rows: Integers


class Score(NamedTuple):
    """For each held-out row. For classes, `squares` is the Brier score."""

    squares: Floats
    log_likelihoods: Floats
    classes: bool

    def losses(self, likelihood_share: float) -> Floats:
        """Each row's part in the loss, to first order, in nats."""
        if self.classes:
            return self.squares - self.log_likelihoods / 2
        mean_square = max(float(self.squares.mean()), 1e-300)
        error = math.log(mean_square) + self.squares / mean_square - 1
        return error / 2 - likelihood_share * self.log_likelihoods

    def loss(self, likelihood_share: float) -> float:
        """log(MSE) / 2 - share * log likelihood, or for classes Brier score + log loss / 2.

        Likelihood alone chases duplicated rows, and squared error alone ignores the intervals.
        """
        return float(self.losses(likelihood_share).mean())

    def figures(self) -> dict[str, float]:
        square, log_likelihood = float(self.squares.mean()), float(self.log_likelihoods.mean())
        if self.classes:
            return {"brier": square, "log_loss": -log_likelihood}
        return {"rmse": math.sqrt(square), "log_likelihood": log_likelihood}


@dataclass(frozen=True)
class HeldOut:
    """Holds out each of the first `count` rows in turn. Tie order makes them a random sample."""

    problem: Problem
    count: int
    cores: int

    def search(self, settings: ModelSettings, m: int) -> Found:
        metric = self.problem.metric(settings)
        points = metric.place(self.problem.features)
        m = min(m, len(points) - 1)
        index = Index(points, metric.scales, metric.p, m + 1)
        found = Found(np.empty((self.count, m)), np.empty((self.count, m), np.uint32))

        def search_part(part: Integers) -> None:
            norms, rows = index.search(points[part])
            itself = rows == part[:, None]
            itself[:, -1] |= ~itself.any(axis=1)  # its copies may have taken every place
            found.distances[part] = metric.distance(norms[~itself].reshape(-1, m))
            found.rows[part] = rows[~itself].reshape(-1, m)

        thread_map(search_part, self.parts(index.order(points[: self.count])), self.cores)
        return found

    def score(self, settings: ModelSettings, found: Found) -> Score:
        """With the first `settings.max_neighbors` of the neighbours `found`."""
        problem, m = self.problem, cast(int, settings.max_neighbors)
        family, hazard, sample = problem.family(settings), hazard_of(settings), problem.sample
        infer = family.build(settings.prior, sample)

        def score_part(part: Integers) -> Floats:
            neighbors = Neighbors(found.rows[part, :m], problem.features[part])
            predictive = infer(neighbors, hazard.cuts(found.distances[part, :m]))
            labels, errors = problem.labels[part], predictive.mean()
            logs = log_predictive(predictive.k_posterior, predictive.log_likelihoods(labels))
            if sample.classes:
                errors[np.arange(len(part)), labels.astype(int)] -= 1
                return np.stack([(errors**2).sum(axis=1), logs])
            # Where the user's prior has no mean, the likelihood alone decides.
            return np.stack([np.nan_to_num(errors - labels, nan=sample.spread) ** 2, logs])

        parts = self.parts(np.arange(self.count))
        squares, logs = np.hstack(thread_map(score_part, parts, self.cores))
        if family.discrete:
            return Score(squares, np.maximum(logs, _LEAST_LOG_LIKELIHOOD), bool(sample.classes))
        # A density over 1 / resolution claims more than the labels record, and earns nothing.
        least = _LEAST_LOG_LIKELIHOOD - math.log(sample.spread)
        return Score(squares, logs.clip(least, -math.log(sample.resolution)), False)

    def parts(self, rows: Integers) -> list[Integers]:
        """The same whatever the cores, so that sums round the same way."""
        return np.array_split(rows, 2 * math.ceil(len(rows) / 1000))
