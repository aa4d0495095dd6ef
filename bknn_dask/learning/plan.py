"""What is learned, in what order, and what the model's record says about it."""

from dataclasses import replace
from functools import partial
from typing import cast

import numpy as np

from bknn_dask.learning.held_out import COVERAGE, MOST_HELD_OUT, HeldOut
from bknn_dask.learning.selection import Candidate, choose
from bknn_dask.learning.tuning import (
    PRIOR_SHARE,
    changed,
    open_ranges,
    tune,
    with_defaults,
    with_m,
)
from bknn_dask.learning.weights import Weights
from bknn_dask.model.file import FitRecord, LeaveOneOut
from bknn_dask.model.problem import Problem
from bknn_dask.progress import Progress, silent
from bknn_dask.settings.model import ModelSettings

_FEWEST_ROWS = 12
_MOST_WEIGHTS = 500
_MOST_SEARCHED = 100_000  # training rows, while the weights are still moving
_EVEN_RUNS = 100.0  # a negative binomial shape: run lengths are then nearly Poisson
_CLEAR_GAIN = 4.0  # in nats over the held-out rows
_COVERAGE_SLACK = 0.015


def learn(
    problem: Problem, options: list[ModelSettings], cores: int, progress: Progress | None
) -> tuple[ModelSettings, FitRecord]:
    """Complete settings from the best of `options`, which differ only in their likelihood."""
    report = progress or silent
    notes, free = [], Weights(problem, options[0]).free.sum()
    if free > _MOST_WEIGHTS:
        notes.append(f"With over {_MOST_WEIGHTS} features, standard scaling is kept.")
    if options[0].scaling == "learned" and not 2 <= free <= _MOST_WEIGHTS:
        # A lone weight with a mean square of 1 is 1.
        options, free = [changed(given, scaling="standard") for given in options], 0
    start = with_defaults(problem, options[0])
    if len(options) == 1 and not free and not open_ranges(problem, options[0]):
        return start, FitRecord(notes=tuple(notes))
    if reason := _nothing_to_learn_from(problem):
        return start, FitRecord(notes=(f"Nothing was learned, as {reason}. Defaults are used.",))

    chosen = choose(_thinned(problem), options, cores, report)
    report("Tuning at the final m", 0.7, 1)
    final, scores = _finish(problem, chosen, start, cores)
    report("Tuning at the final m", 1, 1)
    learned = ["likelihood"] * (len(options) > 1) + list(open_ranges(problem, chosen.given))
    learned += ["run_length_shape"] * (final.run_length_shape != start.run_length_shape)
    learned += ["feature_weight"] * bool(free)
    if free and not chosen.logs.any():
        notes.append("No feature weights did clearly better than standard scaling, which is kept.")
    return final, FitRecord(learned=tuple(learned), leave_one_out=scores, notes=tuple(notes))


def _nothing_to_learn_from(problem: Problem) -> str | None:
    if np.ptp(problem.labels) == 0:
        return "there is one class" if problem.sample.classes else "the target is constant"
    if len(problem.labels) < _FEWEST_ROWS:
        return f"there are fewer than {_FEWEST_ROWS} training rows"
    return None


def _thinned(problem: Problem) -> Problem:
    rows = min(_MOST_SEARCHED, max(10**7 // problem.encoding.width, MOST_HELD_OUT))
    if len(problem.labels) <= rows:
        return problem
    return replace(problem, features=problem.features[:rows], labels=problem.labels[:rows])


def _finish(
    problem: Problem, chosen: Candidate, start: ModelSettings, cores: int
) -> tuple[ModelSettings, LeaveOneOut]:
    """Tune on the whole training set, at the m that the learned hazard calls for."""
    given, family = chosen.given, problem.family(chosen.given)
    ranges, first = open_ranges(problem, given), with_m(problem, given, chosen.settings)
    held_out = HeldOut.affordable(problem, first, cores)
    found = held_out.search(first, given.max_neighbors or family.most_neighbors)

    def loss(trial: ModelSettings, intervals: bool = False) -> float:
        return held_out.score(trial, found, intervals).loss(PRIOR_SHARE)

    def tuned(trial: ModelSettings) -> ModelSettings:
        trial = tune(loss, with_m(problem, given, trial), given, ranges, 12)
        return with_m(problem, given, trial)

    settings = tuned(first)
    if problem.sample.classes and _hazard_is_open(given):
        # A constant hazard lets one or two neighbours outvote the rest. Even runs resist that,
        # so they are used unless they do clearly worse.
        even = tuned(
            changed(settings, run_length_shape=_EVEN_RUNS, hazard=cast(float, settings.hazard) / 2)
        )
        even = tuned(even)
        if loss(even) < loss(settings) + _CLEAR_GAIN / held_out.count:
            settings = even

    # From here on m must stay as it is, and so must what decides it.
    rest = {name: span for name, span in ranges.items() if name not in ("hazard", "outlier_prior")}
    miss = 0 if family.discrete else held_out.score(settings, found, True).coverage - COVERAGE
    miscovers = abs(miss) > _COVERAGE_SLACK
    settings = tune(
        partial(loss, intervals=miscovers), settings, given, rest, 8 if miscovers else 2
    )
    before = held_out.score(start, held_out.search(start, cast(int, start.max_neighbors)))
    after = held_out.score(settings, found)
    return settings, LeaveOneOut(
        rows=held_out.count, before=before.figures(), after=after.figures()
    )


def _hazard_is_open(given: ModelSettings) -> bool:
    return not (
        given.hazard
        or given.run_length_shape
        or given.run_length_table
        or given.hazard_distance_rate
    )
