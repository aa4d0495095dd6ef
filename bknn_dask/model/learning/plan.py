"""The order in which settings are learned, and how much work each step may take."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import cast

import numpy as np

from bknn_dask.arrays import Floats, Integers
from bknn_dask.model.file import FitRecord, LeaveOneOut
from bknn_dask.model.learning.held_out import COVERAGE, HeldOut
from bknn_dask.model.learning.tuning import (
    changed,
    open_ranges,
    rounded,
    tune,
    with_defaults,
    with_m,
)
from bknn_dask.model.learning.weights import Weights, descend, polish
from bknn_dask.model.problem import Problem
from bknn_dask.posterior.trend import trend_of
from bknn_dask.settings.model import ModelSettings

Progress = Callable[[str, float], None]

_FEWEST_ROWS = 12
_MOST_HELD_OUT = 6000
_MOST_SEARCHED = 100_000  # training rows, while the weights are still moving
_MOST_WEIGHTS = 500
_MOST_POLISHED = 16
_MOST_SLOPES = 12
_WORKING_M = 32
_WEIGHTS_SHARE, _PRIOR_SHARE = 0.1, 0.5  # of the log likelihood in the loss


@dataclass(frozen=True)
class _Candidate:
    given: ModelSettings
    settings: ModelSettings
    logs: Floats  # of the learned weights
    loss: float


def learn(
    problem: Problem, options: list[ModelSettings], cores: int, progress: Progress | None
) -> tuple[ModelSettings, FitRecord]:
    """Complete settings from the best of `options`, which differ only in their likelihood."""
    report = progress or (lambda stage, share: None)
    start = with_defaults(problem, options[0])
    weights, notes = Weights(problem, options[0]), []
    if weights.free.sum() > _MOST_WEIGHTS:
        notes.append(f"With over {_MOST_WEIGHTS} features, standard scaling is kept.")
        options = [changed(given, scaling="standard") for given in options]
    elif weights.free.sum() < 2:  # one weight with a mean square of 1 is 1
        options = [changed(given, scaling=_fixed_scaling(given)) for given in options]
    weights = Weights(problem, options[0])
    if len(options) == 1 and not weights.free.any() and not open_ranges(problem, options[0]):
        return start, FitRecord(notes=tuple(notes))
    if reason := _nothing_to_learn_from(problem):
        return start, FitRecord(notes=(f"Nothing was learned, as {reason}. Defaults are used.",))

    chosen = _choose(_thinned(problem), options, cores, report)
    report("Tuning at the final m", 0.7)
    final, scores = _finish(problem, chosen, start, cores)
    report("Tuning at the final m", 1.0)
    learned = ["likelihood"] * (len(options) > 1) + list(open_ranges(problem, chosen.given))
    learned += ["feature_weight"] * bool(weights.free.any())
    if weights.free.any() and not chosen.logs.any():
        notes.append("No feature weights did clearly better than standard scaling, which is kept.")
    return final, FitRecord(learned=tuple(learned), leave_one_out=scores, notes=tuple(notes))


def _fixed_scaling(given: ModelSettings) -> str | None:
    return "standard" if given.scaling == "learned" else given.scaling


def _nothing_to_learn_from(problem: Problem) -> str | None:
    if np.ptp(problem.labels) == 0:
        return "there is one class" if problem.sample.classes else "the target is constant"
    if len(problem.labels) < _FEWEST_ROWS:
        return f"there are fewer than {_FEWEST_ROWS} training rows"
    return None


def _thinned(problem: Problem) -> Problem:
    rows = min(_MOST_SEARCHED, max(10**7 // problem.encoding.width, _MOST_HELD_OUT))
    if len(problem.labels) <= rows:
        return problem
    return replace(problem, features=problem.features[:rows], labels=problem.labels[:rows])


def _held_out(problem: Problem, settings: ModelSettings, cores: int) -> HeldOut:
    """As many rows as keep one evaluation at about the same cost, whatever the likelihood and m."""
    m = cast(int, settings.max_neighbors)
    cost = max(problem.family(settings).cost * (m / 48) ** 2, problem.encoding.width / 40, 1)
    count = max(int(_MOST_HELD_OUT / cost**0.5), 200)
    return HeldOut(problem, min(count, len(problem.labels)), cores)


def _choose(
    problem: Problem, options: list[ModelSettings], cores: int, report: Progress
) -> _Candidate:
    """The likelihood and the weights, judged at a small working m."""
    weights = Weights(problem, options[0])
    count = min(len(problem.labels), _MOST_HELD_OUT, 400_000 // len(weights.free))
    everyone = HeldOut(problem, count, cores)
    report("Weighing the features", 0.0)
    logs = weights.neutral
    if len(logs):
        logs, _ = descend(everyone, weights, logs, np.empty(0, int), False)
    starts = [
        (given, _working(problem, given), logs) for given in options if given.likelihood != "linear"
    ]
    if options[-1].likelihood == "linear":
        report("Fitting planes", 0.15)
        starts += _linear_starts(everyone, weights, options[-1], logs)
    report("Tuning the prior", 0.35)
    held_out = _held_out(problem, starts[-1][1], cores)
    candidates = [_tuned(held_out, weights, *start) for start in starts]
    best = min(candidates, key=lambda candidate: candidate.loss)
    if not len(logs):
        return best
    report("Refining the weights", 0.5)
    loss = partial(_weights_loss, held_out, weights, best.settings)
    if len(logs) <= _MOST_POLISHED:
        trials = int(min(12 * len(logs), 150_000 / held_out.count))
        logs = polish(loss, best.logs, trials, 1 / held_out.count)
        best = replace(
            best, settings=weights.applied(best.settings, logs), logs=logs, loss=loss(logs)
        )
    if loss(weights.neutral) < loss(best.logs) + 1 / held_out.count:
        logs = weights.neutral * (np.abs(weights.neutral) > 0.1)
        best = replace(best, settings=weights.applied(best.settings, logs), logs=logs)
    return best


def _working(problem: Problem, given: ModelSettings) -> ModelSettings:
    m = min(given.max_neighbors or math.inf, _WORKING_M * (2 if problem.sample.classes else 1))
    return changed(with_defaults(problem, given), max_neighbors=m)


def _linear_starts(
    held_out: HeldOut, weights: Weights, given: ModelSettings, logs: Floats
) -> list[tuple[ModelSettings, ModelSettings, Floats]]:
    """Weights and slope precisions for `linear`: on its trend, and on a constant mean."""
    problem, starts = held_out.problem, []
    sloped = _slope_columns(problem, weights.all_logs(logs))
    mean = {"mean": float(problem.labels.mean())}
    for ridge in (False,) if "mean" in given.prior else (True, False):
        logs, precisions = descend(held_out, weights, logs, sloped, ridge)
        settings = _working(problem, given)
        prior = settings.prior | ({} if ridge else mean)
        if "slope_precision" not in given.prior:
            prior |= _named_precisions(problem, given, sloped, precisions)
        starts.append((given, changed(settings, prior=prior | given.prior), logs))
    return starts


def _slope_columns(problem: Problem, log_weights: Floats) -> Integers:
    """The columns of the features that matter most, locally or in the trend."""
    owner, trend = problem.encoding.owner, trend_of(problem.sample)
    steepness, local = np.sqrt(np.bincount(owner, trend.slopes**2)), np.exp(log_weights)
    relevance = local / local.max() + steepness / max(steepness.max(), 1e-300)
    columns: list[int] = []
    for feature in np.argsort(-relevance, kind="stable"):
        own = np.flatnonzero((owner == feature) & (trend.scales > 0))
        if relevance[feature] > 0.02 and len(columns) + len(own) <= _MOST_SLOPES:
            columns += own.tolist()
    return np.sort(np.array(columns, int))


def _named_precisions(
    problem: Problem, given: ModelSettings, sloped: Integers, precisions: Floats
) -> dict[str, float]:
    if not len(sloped):  # such as one wide embedding: `linear` picks among its columns
        return {}
    # The stand-in's kernel adds up to 1, where a run has about ten members.
    names = [f"slope_precision.{problem.sample.columns[column]}" for column in sloped]
    learned = dict(zip(names, (rounded(10 * value) for value in precisions), strict=True))
    room = max(16 - sum(key.startswith("slope_precision.") for key in given.prior), 0)
    return {"slope_precision": math.inf} | dict(list(learned.items())[:room])


def _weights_loss(
    held_out: HeldOut, weights: Weights, settings: ModelSettings, logs: Floats
) -> float:
    settings = weights.applied(settings, logs)
    found = held_out.search(settings, cast(int, settings.max_neighbors))
    loss = held_out.score(settings, found).loss(_WEIGHTS_SHARE)
    return loss + weights.penalty(logs)[0] / held_out.count


def _tuned(
    held_out: HeldOut, weights: Weights, given: ModelSettings, start: ModelSettings, logs: Floats
) -> _Candidate:
    problem, start = held_out.problem, weights.applied(start, logs)
    few = replace(held_out, count=min(held_out.count, 1500))
    found = few.search(start, cast(int, start.max_neighbors))
    ranges = open_ranges(problem, given)
    ranges.pop("outlier_prior", None)
    settings = tune(lambda s: few.score(s, found).loss(_PRIOR_SHARE), start, given, ranges, 10)
    loss = _weights_loss(held_out, weights, settings, logs)
    if given.likelihood == "linear" and "mean" not in settings.prior:
        # The trend has seen the held-out labels.
        loss += trend_of(problem.sample).parameters / len(problem.labels)
    return _Candidate(given, settings, logs, loss)


def _finish(
    problem: Problem, chosen: _Candidate, start: ModelSettings, cores: int
) -> tuple[ModelSettings, LeaveOneOut]:
    """Tune on the whole training set, at the m that the learned hazard calls for."""
    given, ranges = chosen.given, open_ranges(problem, chosen.given)
    settings = with_m(problem, given, chosen.settings)
    held_out = _held_out(problem, settings, cores)
    found = held_out.search(settings, given.max_neighbors or problem.family(given).most_neighbors)

    def loss(trial: ModelSettings, intervals: bool = False) -> float:
        return held_out.score(trial, found, intervals).loss(_PRIOR_SHARE)

    tuned = tune(loss, settings, given, ranges, 15)
    settings = with_m(problem, given, tuned)
    # From here on m must stay as it is, and so must what decides it.
    ranges = {n: r for n, r in ranges.items() if n not in ("hazard", "outlier_prior")}
    discrete = problem.family(given).discrete
    if not discrete and abs(held_out.score(settings, found, True).coverage - COVERAGE) > 0.015:
        settings = tune(partial(loss, intervals=True), settings, given, ranges, 8)
    elif settings.max_neighbors != tuned.max_neighbors:
        settings = tune(loss, settings, given, ranges, 4)
    before = held_out.score(start, held_out.search(start, cast(int, start.max_neighbors)))
    after = held_out.score(settings, found)
    return settings, LeaveOneOut(
        rows=held_out.count, before=before.figures(), after=after.figures()
    )
