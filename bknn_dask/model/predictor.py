"""The one path from an encoded query to its prediction, made of parts that can each be swapped.

query -> search (place, then index) -> neighbours -> vote
      -> guide, trend ---------------------^
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Generic, TypeVar, cast

import numpy as np

from bknn_dask.arrays import Floats, Integers
from bknn_dask.features.training_set import TrainingSet
from bknn_dask.model.once import once
from bknn_dask.model.parameters import Parameters, sample_for
from bknn_dask.model.placing import metric_of
from bknn_dask.model.search import Search
from bknn_dask.neighbors.index import Method
from bknn_dask.posterior.likelihood import Neighbors, Predictive

Answer = TypeVar("Answer", covariant=True)
Guide = Callable[[Floats], Floats]
"""From queries to (queries, 1) numbers, or (queries, classes) log odds."""
Trend = Callable[[Floats, Floats | None, Integers], Floats]
"""From queries, their guide and their neighbours to what each neighbour's label is shifted by."""


class Recursion:
    """The method's vote: the posterior over k, and the mixture that it weighs."""

    def __init__(self, parameters: Parameters, voters: TrainingSet) -> None:
        self.family, self._hazard = parameters.family(), parameters.hazards()
        self.voters, self.m, classes = voters, parameters.m, voters.target.class_names
        self.class_weights = np.array([parameters.class_weight.get(c, 1.0) for c in classes])
        self.infer = once(
            lambda: self.family.build(parameters.prior, sample_for(self.family, voters))
        )

    def __call__(self, neighbors: Neighbors) -> Predictive:
        if self.family.uses_features:
            neighbors = neighbors._replace(queries=self.voters.one_hot_axes(neighbors.queries))
        return self.infer()(neighbors, self._hazard.cuts(neighbors.distances))


@dataclass(frozen=True)
class Predictor(Generic[Answer]):
    """All threads share one."""

    search: Search
    vote: Callable[[Neighbors], Answer]
    guide: Guide | None = None
    trend: Trend | None = None

    def each_chunk(
        self,
        queries: Floats,
        use: Callable[[Integers, Neighbors], None],
        cores: int,
        given: Floats | None = None,
    ) -> None:
        """Call `use(places, neighbors)` on chunks of the queries, with all that `vote` needs.

        `given` is what the guide says of them, where it came with them in columns.
        """

        queries = np.asarray(queries, float)

        def gather(places: Integers, distances: Floats, rows: Integers) -> None:
            own = queries[places]
            guide = self.guide(own) if self.guide else None if given is None else given[places]
            shifts = self.trend(own, guide, rows) if self.trend else None
            use(places, Neighbors(rows, own, distances, guide, shifts))

        self.search.each_chunk(queries, gather, cores)

    def neighbors(self, queries: Floats, cores: int, given: Floats | None = None) -> Neighbors:
        """Of all queries at once, in their order."""
        chunks: list[tuple[Integers, Neighbors]] = []
        self.each_chunk(queries, lambda *chunk: chunks.append(chunk), cores, given)
        if not chunks:
            shape = 0, self.search.m
            return Neighbors(np.empty(shape, np.uint32), queries, np.empty(shape))
        places, found = zip(*chunks, strict=True)
        return Neighbors.joined(found).some(np.concatenate(places).argsort())


def predictor_of(
    parameters: Parameters,
    voters: TrainingSet,
    among: Integers | None = None,
    method: Method | None = None,
) -> Predictor[Predictive]:
    """The method as `parameters` describe it, with `voters`, or those `among`, for neighbours."""
    metric = metric_of(parameters, voters)
    search = Search(metric, voters.features, parameters.m, among, method, parameters.cells)
    vote = Recursion(parameters, voters)
    return Predictor(search, vote, _guide(parameters, voters), _trend(parameters, voters))


def as_odds(scores: Floats, classes: int) -> Floats:
    """A guide has one score for two classes: the log odds of the second."""
    return np.pad(scores, ((0, 0), (1, 0))) if classes == 2 else np.ascontiguousarray(scores)


def _guide(parameters: Parameters, voters: TrainingSet) -> Guide | None:
    if (guide := parameters.trees or parameters.plane) is None:
        return None
    return lambda queries: as_odds(guide.at(queries), len(voters.target.class_names))


def _trend(parameters: Parameters, voters: TrainingSet) -> Trend | None:
    if (trend := parameters.trend) is None:
        if not parameters.guide_is_trend:
            return None
        return lambda queries, guide, rows: cast(Floats, guide) - voters.guide_scores[rows, 0]
    fitted = once(lambda: trend.at(voters.features)[:, 0])
    return lambda queries, guide, rows: trend.at(queries) - fitted()[rows]
