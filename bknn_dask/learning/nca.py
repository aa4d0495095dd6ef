"""The loss that curves minimise, as in neighbourhood components analysis (NCA).

Each row is predicted by a vote of the others, weighted by a kernel of their distance. Besides its
coordinates, a row gets a trend, so that the neighbours need only explain what the trend leaves.
"""

from dataclasses import dataclass

import numpy as np

from bknn_dask.arrays import Floats, Integers

AXES = 16
_SHARPNESS = 3.0
_SMOOTHING = 1e-3
_OUT_OF_REACH = 1000.0


@dataclass(frozen=True)
class NCALoss:
    """The loss. `labels` are standardised numbers (rows, 1), or one-hot classes."""

    labels: Floats
    trends: int  # the last axes of a row's outputs: none, one, or one for each class
    groups: Integers | None = None  # a row has no vote within its own
    importance: Floats | None = None  # each row's weight, both in the votes and in the loss

    def loss(self, outputs: Floats, rows: Integers, count: int) -> tuple[float, Floats]:
        """Predict the first `count` of `rows` from the rest. Return the loss and its gradient."""
        points = outputs[:, :AXES] - outputs[:, :AXES].mean(axis=0)
        ours, theirs, labels = points[:count], points[count:], self.labels[rows]
        distances = _distances(ours, theirs)
        weights = distances.copy()
        if self.groups is not None:
            weights[self.groups[rows[:count], None] == self.groups[rows[count:]]] += _OUT_OF_REACH
        weights -= weights.min(axis=1, keepdims=True)
        weights *= -_SHARPNESS
        np.exp(np.maximum(weights, -30, out=weights), out=weights)  # denormals would be slow
        shares = np.full((count, 1), 1 / count, np.float32)
        if self.importance is not None:
            weights *= self.importance[rows[count:]]
            shares = self.importance[rows[:count], None] / self.importance[rows[:count]].sum()
        weights /= weights.sum(axis=1, keepdims=True)

        vote = _vote_on_numbers if labels.shape[1] == 1 else _vote_on_classes
        trend = outputs[:, AXES:] if self.trends else np.zeros_like(labels)
        loss, by_weight, by_trend = vote(weights, labels, trend, shares)

        by_weight *= weights
        by_weight /= distances
        on_ours = by_weight @ theirs - by_weight.sum(axis=1)[:, None] * ours
        pull = np.vstack([on_ours, by_weight.T @ ours - by_weight.sum(axis=0)[:, None] * theirs])
        return loss, np.hstack([_SHARPNESS * pull, by_trend[:, : self.trends]])


def _distances(ours: Floats, theirs: Floats) -> Floats:
    def widened(points: Floats, order: int) -> Floats:
        squares = (points * points).sum(axis=1)
        return np.column_stack([points, *[squares + 1e-4, np.ones_like(squares)][::order]])

    left = widened(ours, 1)
    left[:, :AXES] *= -2
    squares = left @ widened(theirs, -1).T
    return np.sqrt(np.maximum(squares, 1e-4, out=squares), out=squares)


def _vote_on_numbers(
    weights: Floats, labels: Floats, trend: Floats, shares: Floats
) -> tuple[float, Floats, Floats]:
    """Return log RMSE, and its gradients in the weights (as they are normalised) and the trend."""
    residuals, count = labels - trend, len(shares)
    votes = weights @ residuals[count:]
    errors = votes - residuals[:count]
    square = float((shares * errors**2).sum()) + 1e-9
    slopes = shares * errors / square
    by_weight = np.hstack([slopes, -slopes * votes]) @ np.vstack(
        [residuals[count:].T, np.ones_like(residuals[count:].T)]
    )
    return np.log(square) / 2, by_weight, np.vstack([slopes, weights.T @ -slopes])


def _vote_on_classes(
    weights: Floats, labels: Floats, trend: Floats, shares: Floats
) -> tuple[float, Floats, Floats]:
    """Return the same for log loss. The trend's odds are scaled by votes over expected votes."""
    count = len(shares)
    odds = np.exp(np.maximum(trend - trend.max(axis=1, keepdims=True), -30))
    odds /= odds.sum(axis=1, keepdims=True)
    others = np.hstack([labels[count:], odds[count:]])
    votes = weights @ others
    found, expected = np.hsplit(votes + _SMOOTHING, 2)
    chances = odds[:count] * found / expected
    chances /= chances.sum(axis=1, keepdims=True)
    slopes = (chances - labels[:count]) * shares
    by_vote = np.hstack([slopes / found, -slopes / expected])
    by_weight = by_vote @ others.T
    by_weight -= (by_vote * votes).sum(axis=1, keepdims=True)
    by_odds = odds[count:] * (weights.T @ (-slopes / expected))
    by_odds -= odds[count:] * by_odds.sum(axis=1, keepdims=True)
    loss = -np.log((chances * labels[:count]).sum(axis=1)) @ shares[:, 0]
    return float(loss), by_weight, np.vstack([slopes, by_odds])
