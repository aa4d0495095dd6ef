"""A fitted model's results for its own training rows, each without the help of its own label.

A model's guide and curves have seen every label, so they are trained again without each fold.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pyarrow as pa

from bknn_dask.arrays import Floats, Integers
from bknn_dask.errors import InputError
from bknn_dask.features.training_set import TrainingSet
from bknn_dask.learning.curves import train_curves
from bknn_dask.learning.folds import FOLDS, Folds
from bknn_dask.learning.guides import train_guide
from bknn_dask.learning.held_out import HeldOut
from bknn_dask.model import scoring
from bknn_dask.model.model import Model
from bknn_dask.model.parameters import Parameters
from bknn_dask.model.predictor import Predictor, as_odds, predictor_of
from bknn_dask.model.results import result_table
from bknn_dask.posterior.likelihood import Neighbors, Predictive


def leave_one_out(model: Model, interval: float | None, cores: int) -> pa.Table:
    """The result columns, with a row for each of `model.training`."""
    voters, parameters = model.voters, model.parameters
    if len(voters) < 2:
        raise InputError("Leaving one out needs at least two different training rows.")
    parameters = replace(parameters, max_neighbors=min(model.m + 1, len(voters)))
    classes, everyone = len(model.target.class_names), np.arange(len(voters))
    rehearsal = HeldOut(voters, everyone, cores, folds := Folds.of(voters))
    by_fold = [folds.inside(fold) for fold in range(FOLDS)]
    guides = None
    if parameters.trees or parameters.plane:
        guides = as_odds(train_guide(parameters.guide, rehearsal, by_fold).scores, classes)

    tables, order = [], []
    for variant, rows in _distances(parameters, rehearsal, by_fold):
        whole = predictor_of(variant, voters)
        others = _Others(whole.search, whole.vote, whole.guide, whole.trend, own=rows, said=guides)
        values = scoring.score(
            others, voters.features[rows], everyone[: len(rows)], classes, None, interval, cores
        )
        tables.append(result_table(values, model.target, None, pa.nulls(len(rows), pa.string())))
        order.append(rows)
    places = np.concatenate(order).argsort()
    return pa.concat_tables(tables).take(places[_voter_of(model.training, voters)])


def _distances(
    parameters: Parameters, rehearsal: HeldOut, by_fold: list[Integers]
) -> list[tuple[Parameters, Integers]]:
    """Groups of rows, each with parameters whose distance never saw their labels."""
    if not parameters.curves:
        return [(parameters, rehearsal.rows)]
    _, parts = train_curves(rehearsal, by_fold, with_trend=parameters.is_guided)
    return [(replace(parameters, **own), rows) for own, rows in zip(parts, by_fold, strict=True)]


def _voter_of(training: TrainingSet, voters: TrainingSet) -> Integers:
    if voters is training:
        return np.arange(len(training))
    return np.searchsorted(training.uncopied, training.originals)


@dataclass(frozen=True, kw_only=True)
class _Others(Predictor[Predictive]):
    """For queries that are the voters `own`. Its search finds one neighbour to spare."""

    own: Integers
    said: Floats | None
    """For each voter, what a guide that never saw it says."""

    @property
    def m(self) -> int:
        return self.search.m - 1

    def each_chunk(
        self, queries: Floats, use: Callable[[Integers, Neighbors], None], cores: int
    ) -> None:
        def without_own(places: Integers, found: Neighbors) -> None:
            own = self.own[places]
            found = found.without(found.rows == own[:, None], self.m)
            use(places, found if self.said is None else found._replace(guide=self.said[own]))

        super().each_chunk(queries, without_own, cores)
