"""Every figure that the output gives for a batch of encoded queries."""

from typing import cast

import numpy as np

from bknn_dask.arrays import Floats, Integers
from bknn_dask.model.predictor import Predictor
from bknn_dask.posterior.guided import neighbor_share
from bknn_dask.posterior.likelihood import (
    GuidedPredictive,
    Neighbors,
    NumericPredictive,
    Predictive,
    log_predictive,
)
from bknn_dask.posterior.summaries import store_posteriors

_OF_K = ("k_map", "k_mean", "k_tail", "nearest_distance")
_OF_LABELS = ("log_predictive", "max_likelihood", "max_likelihood_k", "outlier_probability")


def score(
    predictor: Predictor[Predictive],
    features: Floats,
    usable: Integers,
    classes: int,
    labels: Floats | None,
    interval: float | None,
    cores: int,
) -> dict[str, np.ndarray]:
    """Results for the `usable` rows of `features`, in place; NaN stands for null."""
    names = [*_OF_K, *([] if classes else ["prediction", "prediction_sd"])]
    names += ["lower", "upper"] if interval else []
    names += ["neighbor_share"] if predictor.guide else []
    names += _OF_LABELS if labels is not None else []
    out = {name: np.full(len(features), np.nan) for name in names}
    out["proba"] = np.full((len(features), classes), np.nan)
    # Without the rows that cannot be scored, as Arrow lays out a list column with nulls.
    out["k_posterior"] = np.empty((len(usable), predictor.m + 1), np.float32)

    def score_chunk(slots: Integers, neighbors: Neighbors) -> None:
        found, places = predictor.vote(neighbors), usable[slots]
        of_k = store_posteriors(found.k_posterior, slots, out["k_posterior"])
        values = dict(zip(_OF_K, [*of_k, neighbors.distances[:, 0]], strict=True))
        if classes:
            values["proba"] = found.mean()
        else:
            values |= _numbers(cast(NumericPredictive, found), interval)
        if predictor.guide:
            values["neighbor_share"] = neighbor_share(cast(GuidedPredictive, found))
        if labels is not None:
            values |= _diagnostics(found, values.get("proba"), labels[places])
        for name, column in values.items():
            out[name][places] = column

    predictor.each_chunk(features[usable], score_chunk, cores)
    return out


def log_chances(proba: Floats, labels: Floats) -> Floats:
    """Of each row's own class. One that training never saw, given as -1, has no chance."""
    with np.errstate(divide="ignore"):
        return np.log(proba[np.arange(len(labels)), labels.astype(int)] * (labels >= 0))


def _numbers(found: NumericPredictive, interval: float | None) -> dict[str, Floats]:
    values = {"prediction": found.mean(), "prediction_sd": found.sd()}
    if interval:
        tail = (1 - interval) / 2
        values |= {"lower": found.quantile(tail), "upper": found.quantile(1 - tail)}
    return values


def _diagnostics(found: Predictive, proba: Floats | None, labels: Floats) -> dict[str, Floats]:
    missing, labels = np.isnan(labels), np.nan_to_num(labels)
    logs = found.log_likelihoods(labels)
    total = log_predictive(found.k_posterior, logs) if proba is None else log_chances(proba, labels)
    with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
        outlier = np.exp(np.log(found.k_posterior[:, 0]) + logs[:, 0] - total)
        # A label that no k can give, such as a new class, has nothing in common with the rest.
        outlier = np.where(np.isinf(total), 1, np.minimum(outlier, 1))
        values = [total, np.exp(logs.max(axis=1)), logs.argmax(axis=1), outlier]
    return {n: np.where(missing, np.nan, v) for n, v in zip(_OF_LABELS, values, strict=True)}
