"""Every figure that the output gives for a batch of encoded queries."""

from collections.abc import Collection
from typing import cast

import numpy as np

from bknn_dask.arrays import Floats, Integers
from bknn_dask.model.columns import OF_K, OF_LABELS, quantile_name
from bknn_dask.model.predictor import Predictor, Recursion
from bknn_dask.model.queries import Queries
from bknn_dask.posterior.guided import neighbor_share
from bknn_dask.posterior.likelihood import (
    GuidedPredictive,
    Neighbors,
    NumericPredictive,
    Predictive,
    log_predictive,
)
from bknn_dask.posterior.summaries import store_posteriors
from bknn_dask.settings.job import ColumnSettings


def score(
    predictor: Predictor[Predictive],
    queries: Queries,
    names: Collection[str],
    asked: ColumnSettings,
    cores: int,
) -> dict[str, np.ndarray]:
    """The columns `names` and `proba`, in place; NaN stands for null.

    Lists have only the usable rows, as Arrow lays out a list column with nulls.
    """
    features, usable, guide, labels = (
        queries.features,
        queries.usable,
        queries.guide,
        queries.labels,
    )
    vote = cast(Recursion, predictor.vote)
    m, weights = vote.m, vote.class_weights
    listed = min(asked.neighbor_rows or 0, predictor.search.m)
    lists: dict[str, np.ndarray] = {
        "k_posterior": np.empty((len(usable), (m + 1) * ("k_posterior" in names)), np.float32),
        "neighbor_rows": np.empty((len(usable), listed), np.int64),
        "neighbor_distances": np.empty((len(usable), listed)),
    }
    out = {name: np.full(len(features), np.nan) for name in names if name not in lists}
    out["proba"] = np.full((len(features), len(weights)), np.nan)
    levels = {name: p for name, p in _quantile_levels(asked).items() if name in names}

    def score_chunk(slots: Integers, neighbors: Neighbors) -> None:
        lists["neighbor_rows"][slots] = vote.voters.rows[neighbors.rows[:, :listed]]
        lists["neighbor_distances"][slots] = neighbors.distances[:, :listed]
        neighbors = neighbors.some(slice(None), m) if listed > m else neighbors
        found, places = vote(neighbors), usable[slots]
        of_k = store_posteriors(found.k_posterior, slots, lists["k_posterior"])
        values = dict(zip(OF_K, [*of_k, neighbors.distances[:, 0]], strict=True))
        if len(weights):
            values["proba"] = found.mean()
        else:
            numeric = cast(NumericPredictive, found)
            values |= {"prediction": numeric.mean()} if "prediction" in names else {}
            values |= {"prediction_sd": numeric.sd()} if "prediction_sd" in names else {}
            values |= {name: numeric.quantile(p) for name, p in levels.items()}
        if "neighbor_share" in names:
            values["neighbor_share"] = neighbor_share(cast(GuidedPredictive, found))
        if labels is not None and any(name in names for name in OF_LABELS):
            values |= _diagnostics(found, values.get("proba"), labels[places])
        if (weights != 1).any():
            values |= _reweighted(values, weights, None if labels is None else labels[places])
        for name in values.keys() & out.keys():
            out[name][places] = values[name]

    predictor.each_chunk(
        features[usable], score_chunk, cores, None if guide is None else guide[usable]
    )
    return out | lists


def log_chances(proba: Floats, labels: Floats) -> Floats:
    """Of each row's own class. One that training never saw, given as -1, has no chance."""
    with np.errstate(divide="ignore"):
        return np.log(proba[np.arange(len(labels)), labels.astype(int)] * (labels >= 0))


def weighted(proba: Floats, weights: Floats) -> Floats:
    proba = proba * weights
    return proba / proba.sum(axis=1, keepdims=True)


def _reweighted(
    values: dict[str, Floats], weights: Floats, labels: Floats | None
) -> dict[str, Floats]:
    """Whether a label is an outlier is a matter of evidence, so weights leave that alone."""
    proba = weighted(values["proba"], weights)
    if labels is None:
        return {"proba": proba}
    logs = np.where(np.isnan(labels), np.nan, log_chances(proba, np.nan_to_num(labels)))
    return {"proba": proba, "log_predictive": logs}


def _quantile_levels(asked: ColumnSettings) -> dict[str, float]:
    tail = (1 - (asked.interval or 0)) / 2
    return {"lower": tail, "upper": 1 - tail} | {quantile_name(p): p for p in asked.quantiles}


def _diagnostics(found: Predictive, proba: Floats | None, labels: Floats) -> dict[str, Floats]:
    missing, labels = np.isnan(labels), np.nan_to_num(labels)
    logs = found.log_likelihoods(labels)
    total = log_predictive(found.k_posterior, logs) if proba is None else log_chances(proba, labels)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        outlier = np.exp(np.log(found.k_posterior[:, 0]) + logs[:, 0] - total)
        # A label that no k can give, such as a new class, has nothing in common with the rest.
        outlier = np.where(np.isinf(total), 1, np.minimum(outlier, 1))
        values = [total, np.exp(logs.max(axis=1)), logs.argmax(axis=1), outlier]
    return {n: np.where(missing, np.nan, v) for n, v in zip(OF_LABELS, values, strict=True)}
