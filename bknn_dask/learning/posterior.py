"""Learning the posterior's hazard and prior, once the guide and the metric are settled."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bknn_dask.arrays import Integers
from bknn_dask.features.training_set import TrainingSet
from bknn_dask.learning import adjustments
from bknn_dask.learning.held_out import HeldOut
from bknn_dask.learning.options import price, rounded
from bknn_dask.learning.tuning import tune, with_numbers
from bknn_dask.model.posterior import Posterior
from bknn_dask.posterior.likelihood import Range
from bknn_dask.posterior.likelihoods.guided_normal import local_squares, offsets_of
from bknn_dask.posterior.likelihoods.tabulated import Table
from bknn_dask.settings.model import ModelSettings

_GUIDED_M, _USUAL_M = 24, 48
_HAZARD_RANGES = {"hazard": (0.002, 0.8), "outlier_prior": (1e-12, 0.2)}
_HAZARD_DEFAULTS = {"hazard": 0.1, "outlier_prior": 0.001}
_ROUGH_ROWS, _FINAL_ROWS = 1500, 4000
_ROUGH_STEPS, _FINAL_STEPS = 3, 12
_EVEN_RUNS = {True: 10.0, False: 100.0}  # negative binomial shapes, with a guide and without
_LONG_TAIL = 0.25  # the mean of P(k = m)


def default_posterior(
    given: ModelSettings, training: TrainingSet, density: Table | None
) -> Posterior:
    """Return the posterior with a sensible value for each number that the user left open."""
    stated = Posterior.of(given, density=density)
    defaults = stated.family.defaults(training.sample)
    prior = {k: float(v) for k, v in defaults.items() if k.partition(".")[0] not in given.prior}
    hazards = {name: _HAZARD_DEFAULTS[name] for name in _open_hazards(given)}
    posterior = with_numbers(replace(stated, prior=prior | given.prior), **hazards)
    return _with_m(posterior, given, len(training))


def open_ranges(
    given: ModelSettings, posterior: Posterior, training: TrainingSet
) -> dict[str, Range]:
    """Return the numbers that the user left open, and the range to search for each."""
    ranges = {name: _HAZARD_RANGES[name] for name in _open_hazards(given)}
    for key, (low, high) in posterior.family.search(training.sample).items():
        if key not in given.prior:
            least, most = posterior.family.keys[key]
            ranges[key] = min(max(low, least), most), min(max(low, high, least), most)
    if ranges.keys().isdisjoint({"shape", "rate"}):  # a given prior is for Poisson's own variance
        ranges.pop("dispersion", None)
    return ranges


def _open_hazards(given: ModelSettings) -> list[str]:
    names = ["outlier_prior"] if given.run_length_table else list(_HAZARD_RANGES)
    return [name for name in names if getattr(given, name) is None]


def _with_m(posterior: Posterior, given: ModelSettings, rows: int) -> Posterior:
    """Set the m that the user gave, or else the one that the hazard calls for."""
    if posterior.is_guided and not given.states_hazard:
        needed = _GUIDED_M
    else:
        most = posterior.family.most_neighbors
        needed = posterior.hazards.neighbors_needed(given.tail_tolerance, most)
    return replace(posterior, max_neighbors=min(given.max_neighbors or needed, rows))


def _dispersion(training: TrainingSet, held_out: HeldOut) -> float:
    """Estimate a count's variance over its mean from its difference to its nearest neighbour."""
    pairs = np.stack([held_out.rows, held_out.neighbors.rows[:, 0]])
    exposures = np.ones(pairs.shape) if training.exposures is None else training.exposures[pairs]
    totals, shares = training.labels[pairs].sum(axis=0), exposures[0] / exposures.sum(axis=0)
    squares = (training.labels[pairs[0]] - shares * totals) ** 2
    return float(squares.sum() / (totals @ (shares * (1 - shares)) + 1e-300))


@dataclass(frozen=True)
class PosteriorSearch:
    """The search for one candidate's posterior. `given` names one likelihood and one guide."""

    given: ModelSettings
    density: Table | None
    held_out: HeldOut
    cores: int

    def rough(self) -> Posterior:
        """Tune for a few steps at a small m, which is enough to rank the candidates."""
        small = min(self.defaults.max_neighbors, _GUIDED_M if self.defaults.is_guided else _USUAL_M)
        start = replace(self.defaults, max_neighbors=small)
        return self._shrunk(self._tuned(start, _ROUGH_ROWS, _ROUGH_STEPS))

    def finished(self, rough: Posterior, repeated: Integers) -> Posterior:
        """Tune on from `rough`, and calibrate. `repeated` are rows that had duplicates."""
        given = self.given
        prior = {key: value for key, value in rough.prior.items() if key != "correction"}
        posterior, tuned_m = self.with_m(replace(rough, prior=prior | given.prior)), 0
        while posterior.max_neighbors > tuned_m:  # a lower hazard calls for neighbours not yet seen
            tuned_m = posterior.max_neighbors
            posterior = self.with_m(self._tuned_further(posterior))
        if posterior.is_guided and not (given.max_neighbors or given.states_hazard):
            posterior = self._with_more_neighbors(posterior)
        posterior = self._capped(self._shrunk(posterior))
        if "width" in posterior.family.keys.keys() - given.prior and "scale" in self.ranges:
            posterior = adjustments.calibrate_width(posterior, self.held_out.first(_FINAL_ROWS))
        if not posterior.is_guided:
            return posterior
        return adjustments.trust_matches(posterior, self.held_out, repeated, given.prior)

    @cached_property
    def defaults(self) -> Posterior:
        """The starting values. Under a guide they are in units of these distances and errors."""
        training = self.held_out.folds.training
        posterior = default_posterior(self.given, training, self.density)
        even_runs = posterior.likelihood == "categorical" and not self.given.states_hazard
        if even_runs:  # under a constant hazard, one or two labels can end a run by chance
            shape = _EVEN_RUNS[posterior.is_guided]
            posterior = replace(posterior, run_length_shape=shape, hazard=0.05)
        found = self.held_out.neighbors
        if "dispersion" in (ranges := open_ranges(self.given, posterior, training)):
            dispersion = np.clip(_dispersion(training, self.held_out), *ranges["dispersion"])
            posterior = with_numbers(posterior, dispersion=rounded(dispersion))
        if not posterior.is_guided:
            return _with_m(posterior, self.given, len(training))
        nearest = found.distances[:, 0]
        unit = float(np.median(nearest[nearest > 0])) if nearest.any() else 0.0
        unit = max(unit or float(found.distances[:, -1].mean()) or 1.0, 1e-150)
        # The prior's dependence on distance is not extrapolated below the distances seen here.
        numbers: dict[str, Any] = {
            "unit_distance": unit,
            "least_distance": min(np.quantile(nearest, 0.01) / unit, 1),
        }
        states_rate = "hazard_distance_rate" in self.given.model_fields_set
        if not (even_runs or states_rate or self.given.states_hazard):
            numbers["hazard_distance_rate"] = 1 / unit
        if "scale" in posterior.prior:
            squares = local_squares(offsets_of(training.labels, found, 0))
            numbers["scale"] = np.clip(
                np.median(squares) / 2, *posterior.family.search(training.sample)["scale"]
            )
        numbers = {name: rounded(v) for name, v in numbers.items() if name not in self.given.prior}
        return with_numbers(posterior, **numbers)

    @cached_property
    def ranges(self) -> dict[str, Range]:
        ranges = open_ranges(self.given, self.defaults, self.held_out.folds.training)
        if self.held_out.parts[0].neighbors.shifts is None:
            ranges.pop("trend_reach", None)
        if (rate := self.defaults.hazard_distance_rate) != self.given.hazard_distance_rate:
            ranges["hazard_distance_rate"] = rate / 100, rate * 100
        return ranges

    def with_m(self, posterior: Posterior) -> Posterior:
        return _with_m(posterior, self.given, len(self.held_out.folds.training))

    def _tuned(self, start: Posterior, rows: int, steps: int) -> Posterior:
        cost = start.family.cost * (start.max_neighbors / _USUAL_M) ** 2
        sample = self.held_out.first(max(int(rows / max(cost, 1) ** 0.5), 200))
        start = self._capped(start)
        return tune(sample, start, self.defaults, self.ranges, self.given.prior, steps, self.cores)

    def _tuned_further(self, start: Posterior) -> Posterior:
        return self._tuned(start, _FINAL_ROWS, _FINAL_STEPS * (self.given.preset == "full"))

    def _with_more_neighbors(self, posterior: Posterior) -> Posterior:
        """Double m while the posterior often ends there.

        Up to the usual m, it is enough that the posterior shows more. Past it, the loss must fall
        by enough to be worth the time.
        """
        m, held_out = posterior.max_neighbors, self.held_out
        more = min(2 * m, posterior.family.most_neighbors, held_out.folds.most_neighbors)
        if more <= m or (score := held_out.score(posterior)).tails.mean() < _LONG_TAIL:
            return posterior
        longer = self._tuned_further(replace(posterior, max_neighbors=more))
        if more <= _USUAL_M:
            return self._with_more_neighbors(longer)
        size = held_out.folds.loss.size
        now, then = (size(held_out.losses(each)) for each in (score, held_out.score(longer)))
        return longer if price(then, more**2) < price(now, m**2) else posterior

    def _shrunk(self, posterior: Posterior) -> Posterior:
        """A user who gives the prior's strength has settled how much the neighbours count."""
        is_open = not self.given.prior.keys() & {"correction", "kappa", "strength"}
        if not (posterior.is_guided and is_open):
            return posterior
        return adjustments.shrink_correction(posterior, self.held_out)

    def _capped(self, posterior: Posterior) -> Posterior:
        if "outlier_prior" not in self.ranges or not self.held_out.folds.loss.is_quadratic:
            return posterior
        return adjustments.cap_outlier_prior(posterior, self.held_out.first(_ROUGH_ROWS))
