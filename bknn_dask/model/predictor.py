"""The components of a model, and the one path from an encoded query to its results.

query -> metric -> index -> neighbours -> posterior -> calibrator -> task -> result columns
      -> guide -----------------------------^
"""

from collections import defaultdict
from collections.abc import Callable, Mapping, Sequence
from copy import copy
from dataclasses import dataclass, field
from typing import Self, cast

import numpy as np

from bknn_dask.arrays import Floats, Integers, Mask, row_blocks
from bknn_dask.errors import InputError
from bknn_dask.features.training_set import TrainingSet
from bknn_dask.model.calibrators import Calibrator
from bknn_dask.model.guides import Guide
from bknn_dask.model.metrics import Metric
from bknn_dask.model.novelty import held_out_distances
from bknn_dask.model.posterior import Posterior
from bknn_dask.model.queries import Queries
from bknn_dask.model.results import Chunk, Result
from bknn_dask.model.search import ExactIndex, Search, once
from bknn_dask.model.task import Task
from bknn_dask.posterior.likelihood import Neighbors


@dataclass(frozen=True, eq=False)
class Components:
    """All that a fit learned. With the training set, it decides every prediction."""

    task: Task
    metric: Metric
    index: ExactIndex
    guide: Guide
    posterior: Posterior
    deduplicates: bool = False
    """Whether a training row and its duplicates count as one neighbour."""
    calibrator: Calibrator = field(default_factory=Calibrator)
    exposure: str | None = None
    """The column that holds each query's exposure."""
    wild: tuple[int, ...] = ()
    """The positions of the training rows whose labels are too wild to be a neighbour's."""

    def reference(self, training: TrainingSet) -> TrainingSet:
        """Return the training rows that can be neighbours."""
        tame = training.without(self.wild)
        return tame.deduplicated if self.deduplicates else tame

    def check(self, training: TrainingSet) -> None:
        """Refuse loaded components that do not fit the training set or one another."""
        count = len(training)
        has_rows = len(self.wild) < count and all(0 <= each < count for each in self.wild)
        if not has_rows or (self.exposure is None) != (training.exposures is None):
            raise InputError("There is a fault in its training rows.")
        reference, posterior = self.reference(training), self.posterior
        for name in "task", "metric", "guide", "posterior", "calibrator":
            if not getattr(self, name).is_valid(reference):
                raise InputError(f"There is a fault in its {name}.")
        if not self.index.suits(self.metric, len(reference), posterior.max_neighbors):
            raise InputError("There is a fault in its approximate index.")
        first = np.asarray(reference.features[:1], float)
        if posterior.is_guided != (self.guide.scores(first, reference.guide_scores) is not None):
            raise InputError("There is a fault in its guide.")
        check_rows(reference, self.metric, posterior)


def check_rows(training: TrainingSet, metric: Metric, posterior: Posterior) -> None:
    """Refuse training rows that the likelihood or the metric cannot use."""
    rows, has_exposure = training.rows, training.exposures is not None
    for reason, faulty in posterior.label_faults(
        training.labels, has_exposure=has_exposure
    ).items():
        if faulty.any():
            label = training.labels[faulty][rows[faulty].argmin()]
            _refuse({f"{training.target.name!r} is {label:g}, but {reason}": faulty}, training)
    faults: dict[str, Mask] = defaultdict(lambda: np.zeros(len(rows), bool))
    for block in row_blocks(training.features):
        for reason, faulty in metric.faults(training.features[block].astype(float)).items():
            faults[reason][block] = faulty
    _refuse(faults, training)


def _refuse(faults: Mapping[str, Mask], training: TrainingSet) -> None:
    for reason, faulty in faults.items():
        if faulty.any():
            raise InputError(f"In {training.named(faulty)}, {reason}.")


class Predictor:
    """Components joined to their reference rows. All threads share one."""

    def __init__(
        self,
        components: Components,
        training: TrainingSet,
        checksum: Callable[[], str] = str,
        distances: Sequence[float] = (),
    ) -> None:
        self.checksum = once(checksum)  # it reads every training row, and few calls need it
        self.task, self.metric, self.guide = components.task, components.metric, components.guide
        self.index, self.posterior = components.index, components.posterior
        self.calibrator = components.calibrator
        self.reference = rows = components.reference(training)
        self.search = Search(self.metric, self.index, rows.features, self.posterior.max_neighbors)
        self.recursion = once(lambda: self.posterior.bind(rows))
        self._trend = once(lambda: self.guide.trend_at(rows.features, rows.guide_scores))
        self.held_out_distances = once(
            lambda: (
                np.sort(distances)
                if distances
                else held_out_distances(rows, self.metric, self.index)
            )
        )

    def exact_search(self, count: int, features: Floats) -> Search:
        return Search(self.metric, ExactIndex(method=self.index.method), features, count)

    def reaching(self, count: int) -> Self:
        """Return a predictor that finds `count` neighbours, of which it still uses the first m."""
        wider = copy(self)
        wider.search = self.exact_search(count, self.reference.features)
        return wider

    def neighbors(
        self, queries: Queries, own: Integers | slice, distances: Floats, rows: Integers
    ) -> Neighbors:
        """Add what the guide and its trend say to the neighbours found for the queries `own`."""
        features = queries.features[own]
        given, exposures = (x if x is None else x[own] for x in (queries.guide, queries.exposures))
        scores, trend = self.guide.scores(features, given), self.guide.trend_at(features, given)
        centre = None if scores is None else self.task.prior_centre(scores)
        shifts = None if trend is None else trend[:, None] - cast(Floats, self._trend()).take(rows)
        return Neighbors(rows, features, distances, centre, shifts, exposures)

    def score(self, results: Sequence[Result], queries: Queries, cores: int) -> list[np.ndarray]:
        """Return each result's buffer, filled for the usable queries."""
        usable, m = queries.usable, self.posterior.max_neighbors
        features, buffers = queries.features[usable], [r.allocate(len(usable)) for r in results]

        def score_chunk(positions: Integers, distances: Floats, rows: Integers) -> None:
            own = usable[positions]
            labels = np.empty(0) if queries.labels is None else queries.labels[own]
            found = self.neighbors(queries, own, distances, rows)
            if queries.own is not None:
                found = found.without(rows == queries.own[own, None], self.search.m - 1)
            nearest = found.some(slice(None), m) if self.search.m > m else found
            chunk = Chunk(self.task, self.calibrator, found, self.recursion()(nearest), labels)
            for result, buffer in zip(results, buffers, strict=True):
                result.store(chunk, buffer, positions)

        self.search.each_chunk(features, score_chunk, cores)
        return buffers
