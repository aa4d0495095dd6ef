"""Tuning the hazard, the outlier prior and the prior's settings, with the neighbours fixed."""

import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bknn_dask.arrays import Floats
from bknn_dask.model.priors import base_key
from bknn_dask.model.problem import Problem, hazard_of
from bknn_dask.posterior.likelihood import Range
from bknn_dask.settings.model import ModelSettings

PRIOR_SHARE = 0.5  # of the log likelihood in the loss
_HAZARD_RANGES = {"hazard": (0.002, 0.8), "outlier_prior": (1e-4, 0.2)}
_HAZARD_DEFAULTS = {"hazard": 0.1, "outlier_prior": 0.001}


def changed(settings: ModelSettings, **values: Any) -> ModelSettings:
    return settings.model_copy(update=values)


def rounded(value: float) -> float:
    """Learned values are kept short, so that they can be read and typed back."""
    return float(f"{value:.5g}")


def with_defaults(problem: Problem, given: ModelSettings) -> ModelSettings:
    """`given`, with a sensible value for each setting that it leaves open."""
    defaults = problem.family(given).defaults(problem.sample)
    prior = {key: float(v) for key, v in defaults.items() if base_key(key) not in given.prior}
    hazards = {name: _HAZARD_DEFAULTS[name] for name in _open_hazards(given)}
    return with_m(problem, given, changed(given, prior=prior | given.prior, **hazards))


def with_m(problem: Problem, given: ModelSettings, settings: ModelSettings) -> ModelSettings:
    """`settings`, with the m that the user gave or that its hazard calls for."""
    most = problem.family(given).most_neighbors
    m = given.max_neighbors or hazard_of(settings).neighbors_needed(given.tail_tolerance, most)
    return changed(settings, max_neighbors=min(m, len(problem.labels)))


def _open_hazards(given: ModelSettings) -> list[str]:
    names = ["outlier_prior"] if given.run_length_table else list(_HAZARD_RANGES)
    return [name for name in names if getattr(given, name) is None]


def open_ranges(problem: Problem, given: ModelSettings) -> dict[str, Range]:
    """The settings left to learn, and the range of each."""
    family = problem.family(given)
    ranges = {name: _HAZARD_RANGES[name] for name in _open_hazards(given)}
    for key, (low, high) in family.search(problem.sample).items():
        if key not in given.prior:
            least, most = family.keys[key]
            ranges[key] = min(max(low, least), most), min(max(low, high, least), most)
    return ranges


def tune(
    loss: Callable[[ModelSettings], float],
    start: ModelSettings,
    given: ModelSettings,
    ranges: Mapping[str, Range],
    steps: int,
) -> ModelSettings:
    """Minimise `loss` over a factor for each name in `ranges`, by L-BFGS on their logarithms.

    A prior key's factor also multiplies the KEY.NAME values that the user did not give.
    """
    from scipy.optimize import minimize

    values = {name: getattr(start, name) or 0.0 for name in _HAZARD_RANGES} | start.prior
    groups = {
        name: [
            key
            for key, value in values.items()
            if name in (key, base_key(key)) and key not in given.prior and value < math.inf
        ]
        for name in ranges
    }
    groups = {name: keys for name, keys in groups.items() if keys}
    if not groups:
        return start
    typical = [np.log([values[key] for key in keys]).mean() for keys in groups.values()]
    bounds = np.log([ranges[name] for name in groups]) - np.array(typical)[:, None]

    def settings_at(logs: Floats, finish: Callable[[float], float] = float) -> ModelSettings:
        new: dict[str, float] = {}
        for (name, keys), log in zip(groups.items(), logs, strict=True):
            low, high = ranges[name] if len(keys) == 1 else (1e-9, 1e9)
            new |= {key: finish(min(max(values[key] * math.exp(log), low), high)) for key in keys}
        hazards = {name: new.pop(name) for name in _HAZARD_RANGES if name in new}
        return changed(start, prior=start.prior | new, **hazards)

    first = np.zeros(len(groups)).clip(*bounds.T)
    offset = loss(settings_at(first))
    best = minimize(
        # The factor makes the optimiser's first step about as long as a useful one.
        lambda logs: 30 * (loss(settings_at(logs)) - offset),
        first,
        method="L-BFGS-B",
        bounds=bounds,
        options={"eps": 1e-4, "maxiter": steps, "maxls": 5, "ftol": 1e-3, "gtol": 3e-3},
    )
    return settings_at(best.x, rounded)
