"""Search and recursion over a batch of encoded queries."""

import threading
from collections.abc import Callable
from typing import cast

import numpy as np

from bknn_dask.arrays import Floats, Integers
from bknn_dask.cores import thread_map
from bknn_dask.model.problem import Problem, hazard_of
from bknn_dask.neighbors.index import Index
from bknn_dask.posterior.likelihood import (
    Infer,
    Neighbors,
    NumericPredictive,
    Predictive,
    log_predictive,
)
from bknn_dask.posterior.summaries import store_posteriors
from bknn_dask.settings.model import ModelSettings

_CHUNK_VALUES = 2**17  # queries times neighbours: a chunk's arrays stay in cache


def chunks_of(places: Integers, m: int) -> list[Integers]:
    size = max(_CHUNK_VALUES // m // 8, 1) * 8
    return [places[start : start + size] for start in range(0, len(places), size)]


class Scorer:
    """Everything that is built once from a model and then shared by all threads."""

    def __init__(self, problem: Problem, settings: ModelSettings) -> None:
        self.m = cast(int, settings.max_neighbors)
        self.family, self.metric = problem.family(settings), problem.metric(settings)
        self._classes = len(problem.sample.classes)
        self._hazard = hazard_of(settings)
        self._sample, self._prior = problem.sample, settings.prior
        self._lock = threading.Lock()
        self._built: tuple[Index, Infer] | None = None

    def prepare(self) -> tuple[Index, Infer]:
        """Build the costly parts, once however many threads ask."""
        with self._lock:
            if self._built is None:
                points = self.metric.place(self._sample.features)
                index = Index(points, self.metric.scales, self.metric.p, self.m)
                self._built = index, self.family.build(self._prior, self._sample)
            return self._built

    def neighbors(self, features: Floats, cores: int) -> tuple[Floats, Integers]:
        shape = len(features), self.m
        distances, rows = np.empty(shape), np.empty(shape, np.intp)

        def keep(places: Integers, *found: np.ndarray) -> None:
            distances[places], rows[places] = found

        self.each_chunk(features, np.arange(len(features)), keep, cores)
        return distances, rows

    def score(
        self,
        features: Floats,
        usable: Integers,
        labels: Floats | None,
        interval: float | None,
        cores: int,
    ) -> dict[str, np.ndarray]:
        """Results for the `usable` rows of `features`, in place; NaN stands for null."""
        names = ["k_map", "k_mean", "k_tail", "nearest_distance"]
        names += [] if self._classes else ["prediction", "prediction_sd"]
        names += ["lower", "upper"] if interval else []
        names += _DIAGNOSTICS if labels is not None else []
        out = {name: np.full(len(features), np.nan) for name in names}
        out["proba"] = np.full((len(features), self._classes), np.nan)
        # Without the rows that cannot be scored, as Arrow lays out a list column with nulls.
        out["k_posterior"] = np.empty((len(usable), self.m + 1), np.float32)
        slots = np.zeros(len(features), np.intp)
        slots[usable] = np.arange(len(usable))

        def score_chunk(places: Integers, distances: Floats, rows: Integers) -> None:
            _, infer = self.prepare()
            found = infer(Neighbors(rows, features[places]), self._hazard.cuts(distances))
            summary = store_posteriors(found.k_posterior, slots[places], out["k_posterior"])
            values = dict(zip(names, [*summary, distances[:, 0]], strict=False))
            if self._classes:
                values["proba"] = found.mean()
            else:
                values |= _numbers(cast(NumericPredictive, found), interval)
            if labels is not None:
                values |= _diagnostics(found, labels[places])
            for name, column in values.items():
                out[name][places] = column

        self.each_chunk(features, usable, score_chunk, cores)
        return out

    def each_chunk(
        self,
        features: Floats,
        usable: Integers,
        use: Callable[[Integers, Floats, Integers], None],
        cores: int,
    ) -> None:
        """Call `use(places, distances, rows)` on chunks of queries that lie close together."""
        if not len(usable):
            return
        index, _ = self.prepare()
        points = self.metric.place(features[usable])

        def search(chunk: Integers) -> None:
            norms, rows = index.search(points[chunk])
            use(usable[chunk], self.metric.distance(norms), rows)

        thread_map(search, chunks_of(index.order(points), self.m), cores)


def _numbers(found: NumericPredictive, interval: float | None) -> dict[str, Floats]:
    values = {"prediction": found.mean(), "prediction_sd": found.sd()}
    if interval:
        tail = (1 - interval) / 2
        values |= {"lower": found.quantile(tail), "upper": found.quantile(1 - tail)}
    return values


_DIAGNOSTICS = ["log_predictive", "max_likelihood", "max_likelihood_k", "outlier_probability"]


def _diagnostics(found: Predictive, labels: Floats) -> dict[str, Floats]:
    missing = np.isnan(labels)
    logs = found.log_likelihoods(np.where(missing, 0, labels))
    total = log_predictive(found.k_posterior, logs)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        outlier = np.exp(np.log(found.k_posterior[:, 0]) + logs[:, 0] - total)
        # A label that no k can give, such as a new class, has nothing in common with the rest.
        outlier = np.where(np.isinf(total), 1, np.minimum(outlier, 1))
        values = [total, np.exp(logs.max(axis=1)), logs.argmax(axis=1), outlier]
    return {n: np.where(missing, np.nan, v) for n, v in zip(_DIAGNOSTICS, values, strict=True)}
