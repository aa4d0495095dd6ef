"""Plain k-NN at its best single k, which is what this method has to beat."""

from collections.abc import Iterator

import numpy as np
from scipy.special import log_ndtr, ndtri

from bknn_dask.arrays import Floats, Integers
from bknn_dask.cores import thread_map
from bknn_dask.learning.held_out import HeldOut
from bknn_dask.model.model import Model
from bknn_dask.model.predictor import chunks_of
from bknn_dask.model.problem import Problem
from bknn_dask.neighbors.index import Index
from bknn_dask.report.metrics import Scores, Terms

MOST_K = 200
_MOST_HELD_OUT = 10_000


class PlainKNN:
    """An even vote or mean of k neighbours in a model's training set, by the model's metric.

    Learned feature weights are part of our method, so it gets standard scaling in their place.
    """

    def __init__(self, model: Model, cores: int) -> None:
        settings = model.settings
        if settings.scaling == "learned":
            settings = settings.model_copy(update={"scaling": "standard", "feature_weight": {}})
        problem = Problem(model.encoding, model.target, model.features, model.labels)
        self.scaling, self._cores = settings.scaling, cores
        self._classes, self._labels = len(model.target.class_names), model.labels
        self._counts = model.discrete and not self._classes
        self.k, self._sd = 1, np.nan
        if len(self._labels) > 1:
            held_out = HeldOut(problem, min(len(self._labels), _MOST_HELD_OUT), cores)
            self._choose_k(self._labels[held_out.search(settings, MOST_K).rows])
        self._metric = metric = problem.metric(settings)
        self._index = Index(metric.place(model.features), metric.scales, metric.p, self.k)

    def _choose_k(self, nearest: Floats) -> None:
        """By leave-one-out: the fewest mistakes, then the least Brier score or squared error."""
        own = self._labels[: len(nearest)]
        if self._classes:
            losses = list(_vote_losses(nearest.astype(int), own.astype(int), self._classes))
            self.k = losses.index(min(losses)) + 1
            return
        errors = np.cumsum(nearest - own[:, None], axis=1) / np.arange(1, nearest.shape[1] + 1)
        squares = (errors**2).mean(axis=0)
        self.k, self._sd = int(squares.argmin()) + 1, np.sqrt(squares.min()) or np.nan

    def predict(self, features: Floats) -> Floats:
        """Each class's share of the votes, of shape (rows, classes), or else the mean label."""
        points = self._metric.place(features)
        out = np.empty((len(points), self._classes) if self._classes else len(points))

        def predict_chunk(chunk: Integers) -> None:
            nearest = self._labels[self._index.search(points[chunk])[1]]
            if self._classes:
                cells = nearest.astype(int) + self._classes * np.arange(len(chunk))[:, None]
                votes = np.bincount(cells.ravel(), minlength=len(chunk) * self._classes)
                out[chunk] = votes.reshape(len(chunk), -1) / self.k
            else:
                out[chunk] = nearest.mean(axis=1)

        thread_map(predict_chunk, chunks_of(self._index.order(points), self.k), self._cores)
        return out

    def judge(
        self, scores: Scores, features: Floats, labels: Floats, interval: float | None
    ) -> Terms:
        """Add rows to `scores`. Around a mean it assumes normal errors of leave-one-out size."""
        predicted = self.predict(features)
        if interval is None:
            return scores.add_classes(predicted, labels.astype(int))
        reach = ndtri((1 + interval) / 2) * self._sd
        logs = self._log_likelihoods(np.abs(labels - predicted))
        return scores.add_numbers(labels, predicted, logs, predicted - reach, predicted + reach)

    def _log_likelihoods(self, errors: Floats) -> Floats:
        if not self._counts:
            return -((errors / self._sd) ** 2) / 2 - np.log(self._sd * np.sqrt(2 * np.pi))
        # A count gets the probability of all that rounds to it, so that it compares with ours.
        near, far = log_ndtr((0.5 - errors) / self._sd), log_ndtr((-0.5 - errors) / self._sd)
        return near + np.log(-np.expm1(far - near))


def _vote_losses(nearest: Integers, own: Integers, classes: int) -> Iterator[tuple[int, float]]:
    """For k = 1, 2, ...: the mistakes, and the summed Brier score less a constant."""
    rows, votes = np.arange(len(own)), np.zeros((len(own), classes), np.int32)
    winners, squares = np.zeros(len(own), int), 0
    for k, voted in enumerate(nearest.T, 1):
        votes[rows, voted] += 1
        count, to_beat = votes[rows, voted], votes[rows, winners]
        # A tie goes to the first class, as in a prediction.
        winners = np.where(count + (voted < winners) > to_beat, voted, winners)
        squares += int((2 * count - 1).sum())
        yield int((winners != own).sum()), squares / k**2 - 2 * int(votes[rows, own].sum()) / k
