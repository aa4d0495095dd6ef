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
from bknn_dask.learning.folds import Folds
from bknn_dask.learning.guides import train_guide
from bknn_dask.learning.held_out import HeldOut
from bknn_dask.model import scoring
from bknn_dask.model.columns import result_names
from bknn_dask.model.model import Model
from bknn_dask.model.parameters import Parameters
from bknn_dask.model.predictor import Predictor, as_odds, predictor_of
from bknn_dask.model.queries import Queries
from bknn_dask.model.results import result_table
from bknn_dask.posterior.likelihood import Neighbors, Predictive
from bknn_dask.settings.job import ColumnSettings


def leave_one_out(model: Model, interval: float | None, cores: int) -> pa.Table:
    """The result columns, with a row for each of `model.training`."""
    voters, parameters = replace(model.voters.widened(), groups=None), model.parameters
    if len(voters) < 2:
        raise InputError("Leaving one out needs at least two different training rows.")
    parameters = replace(parameters, max_neighbors=min(model.m, len(voters) - 1))
    classes, everyone = len(model.target.class_names), np.arange(len(voters))
    rehearsal = HeldOut(voters, everyone, cores, folds := Folds.of(voters))
    by_fold = [folds.inside(fold) for fold in range(folds.count)]
    guides = None
    if parameters.is_guided:
        guides = as_odds(train_guide(parameters.guide, rehearsal, by_fold).scores, classes)

    asked = ColumnSettings.parse({"interval": interval})
    names = result_names(model.target.class_names, parameters.is_guided, asked)
    tables, order = [], []
    for variant, rows in _distances(parameters, rehearsal, by_fold):
        whole = predictor_of(variant, voters)
        search = whole.search.exact(parameters.m + 1)
        others = _Others(search, whole.vote, None, whole.trend, own=rows)
        said = None if guides is None else guides[rows]
        queries = Queries(voters.features[rows], pa.nulls(len(rows), pa.string()), said)
        values = scoring.score(others, queries, names, asked, cores)
        tables.append(result_table(names, values, model.target, None, queries.errors))
        order.append(rows)
    places = np.concatenate(order).argsort()
    return pa.concat_tables(tables).take(places[_voter_of(model.training, model.voters)])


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

    def each_chunk(
        self,
        queries: Floats,
        use: Callable[[Integers, Neighbors], None],
        cores: int,
        given: Floats | None = None,
    ) -> None:
        def without_own(places: Integers, found: Neighbors) -> None:
            use(places, found.without(found.rows == self.own[places, None], self.search.m - 1))

        super().each_chunk(queries, without_own, cores, given)
