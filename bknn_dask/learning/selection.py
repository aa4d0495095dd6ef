"""Choosing the likelihood and the feature weights, at a small working m."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from bknn_dask.arrays import Floats, Integers
from bknn_dask.learning.held_out import MOST_HELD_OUT, HeldOut
from bknn_dask.learning.tuning import (
    PRIOR_SHARE,
    changed,
    open_ranges,
    rounded,
    tune,
    with_defaults,
)
from bknn_dask.learning.weights import Weights, descend, polish
from bknn_dask.model.problem import Problem
from bknn_dask.posterior.likelihoods.linear import MOST_SLOPES
from bknn_dask.posterior.trend import trend_of
from bknn_dask.progress import Progress
from bknn_dask.settings.model import ModelSettings

_WORKING_M = 32
_WEIGHTS_SHARE = 0.1  # of the log likelihood in the loss
_MOST_LEARNED_SLOPES = 12
_MOST_POLISHED = 16
_MOST_DIFFERENCES = 400_000  # held-out rows times features


@dataclass(frozen=True)
class Candidate:
    given: ModelSettings
    settings: ModelSettings
    logs: Floats  # of the learned weights
    loss: float = math.inf


def choose(
    problem: Problem, options: list[ModelSettings], cores: int, report: Progress
) -> Candidate:
    """The best of `options`, of which `linear` comes last, with its weights."""
    weights = Weights(problem, options[0])
    count = min(len(problem.labels), MOST_HELD_OUT, _MOST_DIFFERENCES // len(weights.free))
    everyone, logs = HeldOut(problem, count, cores), weights.neutral
    report("Weighing the features", 0.0, 1)
    if len(logs):
        logs, _ = descend(everyone, weights, logs, np.empty(0, int), ridge=False)
    starts = [Candidate(g, _working(problem, g), logs) for g in options if g.likelihood != "linear"]
    if options[-1].likelihood == "linear":
        report("Fitting planes", 0.15, 1)
        starts += _linear_starts(everyone, weights, options[-1], logs)
    report("Tuning the prior", 0.35, 1)
    held_out = HeldOut.affordable(problem, starts[-1].settings, cores)
    best = min((_tuned(held_out, weights, start) for start in starts), key=lambda each: each.loss)
    if not len(logs):
        return best
    report("Refining the weights", 0.5, 1)
    loss, logs = partial(_loss, held_out, weights, best.settings), best.logs
    if len(logs) <= _MOST_POLISHED:
        # A class says less than a number, so a gain by chance is likelier.
        gain = (4 if problem.sample.classes else 1) / held_out.count
        trials = min(12 * len(logs), 150_000 // held_out.count)
        logs = polish(
            lambda x: loss(x) + weights.penalty(x)[0] / held_out.count, logs, trials, gain
        )
    if loss(weights.neutral) < loss(logs) + 1 / held_out.count:
        logs = weights.neutral
    return replace(best, settings=weights.applied(best.settings, logs), logs=logs)


def _working(problem: Problem, given: ModelSettings) -> ModelSettings:
    m = min(given.max_neighbors or math.inf, _WORKING_M * (2 if problem.sample.classes else 1))
    return changed(with_defaults(problem, given), max_neighbors=m)


def _loss(held_out: HeldOut, weights: Weights, settings: ModelSettings, logs: Floats) -> float:
    settings = weights.applied(settings, logs)
    found = held_out.search(settings, cast(int, settings.max_neighbors))
    return held_out.score(settings, found).loss(_WEIGHTS_SHARE)


def _tuned(held_out: HeldOut, weights: Weights, start: Candidate) -> Candidate:
    """`start` with its prior roughly tuned, so that candidates compare fairly."""
    problem, given, settings = (
        held_out.problem,
        start.given,
        weights.applied(start.settings, start.logs),
    )
    few = replace(held_out, count=min(held_out.count, 1500))
    found = few.search(settings, cast(int, settings.max_neighbors))
    ranges = open_ranges(problem, given)
    ranges.pop("outlier_prior", None)
    settings = tune(lambda s: few.score(s, found).loss(PRIOR_SHARE), settings, given, ranges, 10)
    loss = _loss(held_out, weights, settings, start.logs)
    loss += weights.penalty(start.logs)[0] / held_out.count
    if given.likelihood == "linear" and "mean" not in settings.prior:
        # The trend has seen the held-out labels.
        loss += trend_of(problem.sample).parameters / len(problem.labels)
    return replace(start, settings=settings, loss=loss)


def _linear_starts(
    held_out: HeldOut, weights: Weights, given: ModelSettings, logs: Floats
) -> list[Candidate]:
    """Weights and slope precisions for `linear`: on its trend, and on a constant mean."""
    problem, starts = held_out.problem, []
    sloped, settings = _slope_columns(problem, weights.all_logs(logs)), _working(problem, given)
    for ridge in (False,) if "mean" in given.prior else (True, False):
        logs, precisions = descend(held_out, weights, logs, sloped, ridge)
        prior = settings.prior | ({} if ridge else {"mean": float(problem.labels.mean())})
        if "slope_precision" not in given.prior:
            prior |= _named_precisions(problem, given, sloped, precisions)
        starts.append(Candidate(given, changed(settings, prior=prior | given.prior), logs))
    return starts


def _slope_columns(problem: Problem, log_weights: Floats) -> Integers:
    """The columns of the features that matter most, locally or in the trend."""
    owner, trend = problem.encoding.owner, trend_of(problem.sample)
    steepness, local = np.sqrt(np.bincount(owner, trend.slopes**2)), np.exp(log_weights)
    relevance = local / local.max() + steepness / max(steepness.max(), 1e-300)
    columns: list[int] = []
    for feature in np.argsort(-relevance, kind="stable"):
        own = np.flatnonzero((owner == feature) & (trend.scales > 0))
        if relevance[feature] > 0.02 and len(columns) + len(own) <= _MOST_LEARNED_SLOPES:
            columns += own.tolist()
    return np.sort(np.array(columns, int))


def _named_precisions(
    problem: Problem, given: ModelSettings, sloped: Integers, precisions: Floats
) -> dict[str, float]:
    keys = [f"slope_precision.{name}" for name in problem.sample.columns]
    if not len(sloped) or len(sloped) + sum(key in given.prior for key in keys) > MOST_SLOPES:
        return {}  # as with one wide embedding: `linear` picks the columns, at one precision
    # The stand-in's kernel adds up to 1, where a run has about ten members.
    learned = {keys[c]: rounded(10 * value) for c, value in zip(sloped, precisions, strict=True)}
    return {"slope_precision": math.inf} | learned
