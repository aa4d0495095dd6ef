"""Learning the calibrator on held-out rows: residuals' histograms, or thresholds for class sets."""

import math
from dataclasses import replace

import numpy as np

from bknn_dask.arrays import Floats, Mask
from bknn_dask.features.training_set import TrainingSet
from bknn_dask.learning.held_out import HeldOut
from bknn_dask.model.binned import Bins, Support, row_products
from bknn_dask.model.binned_kernels import BINS, EDGES
from bknn_dask.model.calibrators import Calibrator, ConformalSets, ResidualHistogram
from bknn_dask.model.curves import Curves
from bknn_dask.model.posterior import Posterior
from bknn_dask.model.results import Chunk
from bknn_dask.model.task import Task, task_of
from bknn_dask.settings.model import Ends, ModelSettings

_KNOTS = 0.02, 0.1, 0.3, 0.5, 0.7, 0.9, 0.98  # quantiles of the mixtures' means
_PRIOR_DOF = 10  # of the t distribution that residuals follow before any is seen
# The prior sd of a change between knots, and with the log of the mixture's sd:
_SCALE_PRIOR, _SHAPE_PRIOR = (0.3, 0.5), (0.4, 0.25)
_MEAN_ERROR_IN_SDS = 0.8
_LOMAX_SHAPE = 8
_SQUARED_ERROR_WEIGHT = 0.5
_SHIFT_WEIGHT = 0.1  # of the prior on the fourth power of the mean's shift, in scales
_TOTAL_PRIOR = 0.05  # the sd of the error in the total of rare labels, as a share of it
_MOST_STEPS, _MOST_ROWS = 50, {"full": 8000, "fast": 2000}


def learn_calibrator(
    settings: ModelSettings, held_out: HeldOut, posterior: Posterior
) -> Calibrator:
    """Return the calibrator. Numbers get one where `settings` have a pair of bounds, even open."""
    training, chunks = held_out.folds.training, []
    weights: Floats = np.empty(0)
    if not is_calibrated(settings, training):
        return Calibrator()
    if held_out.parts:
        held_out = held_out.first(_MOST_ROWS[settings.preset])
        chunks, weights = list(held_out.chunks(posterior)), held_out.weights
        # Uneven weights tell less, so against a prior they add up to Kish's effective sample size.
        weights = weights * (weights.sum() / (weights @ weights))
    if isinstance(settings.bounds, tuple):
        return _histogram(training, settings.bounds, chunks, weights)
    task = task_of(training.target, settings.class_weight)
    return _conformal_sets(task, chunks, weights) if chunks else Calibrator()


def is_calibrated(settings: ModelSettings, training: TrainingSet) -> bool:
    return isinstance(settings.bounds, tuple) or bool(training.target.class_names)


def _conformal_sets(task: Task, chunks: list[Chunk], weights: Floats) -> ConformalSets:
    """Rank the held-out rows by their true class's probability, as split conformal does."""
    proba = np.vstack([task.prediction(chunk.mean) for chunk in chunks])
    labels = np.concatenate([chunk.labels for chunk in chunks]).astype(int)
    own, missed = proba[np.arange(len(labels)), labels], np.flatnonzero(proba.argmax(1) != labels)
    missed = missed[np.argsort(own[missed], kind="stable")]
    # The new row counts too, as one that may rank under all the others.
    return ConformalSets(own[missed], np.append(1, weights[missed]).cumsum() / (weights.sum() + 1))


def _histogram(
    training: TrainingSet, bounds: Ends, chunks: list[Chunk], weights: Floats
) -> ResidualHistogram:
    """Fit the scale, and then the histogram. With no held-out rows, both keep their priors."""
    support, fallback = _support(training, bounds), (training.sample.mean, training.sample.spread)
    keeps_mean = training.exposures is not None
    unfitted = ResidualHistogram(_basis(np.zeros((1, 2)), (0, 0)), support, fallback, keeps_mean)
    covariates = np.vstack([np.empty((0, 2)), *map(unfitted.covariates, chunks)])
    labels = np.concatenate([[], *(chunk.labels for chunk in chunks)])
    seen = covariates if len(labels) else np.zeros((1, 2))

    basis, start = _basis(seen, _SCALE_PRIOR), math.log(_MEAN_ERROR_IN_SDS)
    plain = unfitted.bins(covariates, np.full(len(labels), start))
    errors, rare = np.abs(labels - plain.centres) / plain.scales, _rare(support, labels, weights)
    rows = rare if rare.any() else slice(None)
    slopes = _scale_slopes(basis.at(covariates)[rows], errors[rows], weights[rows])
    bins = unfitted.bins(covariates, start + basis.at(covariates) @ slopes)
    log_factors = basis.points @ slopes + start * basis.points[:, 0]

    basis, (prior_mean, shapes) = _basis(seen, _SHAPE_PRIOR), _shapes()
    slopes = _shape_slopes(basis.at(covariates), prior_mean, shapes, bins, labels, weights, rare)
    log_weights = basis.points @ slopes @ shapes + np.outer(basis.points[:, 0], prior_mean)
    points = np.column_stack([log_factors, log_weights]).clip(-150, 150)
    return replace(unfitted, curves=replace(basis, points=points))


def _support(training: TrainingSet, bounds: Ends) -> Support:
    """A bound has a point mass if more than one label lies on it."""
    labels, is_whole = training.labels, training.sample.are_whole
    low = -math.inf if bounds[0] is None else float(np.ceil(bounds[0]) if is_whole else bounds[0])
    high = math.inf if bounds[1] is None else float(np.floor(bounds[1]) if is_whole else bounds[1])
    at_low, at_high = (low == high or int((labels == end).sum()) > 1 for end in (low, high))
    return Support(low, high, at_low, at_high, is_whole)


def _basis(covariates: Floats, prior: tuple[float, float]) -> Curves:
    """Return 1, ramps in the mean and a line in the log sd, each scaled by its slope's prior sd."""
    means, logs = covariates.T
    knots, ends = (
        np.unique(np.quantile(means, _KNOTS)),
        np.unique(np.quantile(logs, [0.005, 0.995])),
    )
    ramps = np.tri(len(knots), len(knots) - 1, -1)
    ramps -= [np.interp(means, knots, ramp).mean() for ramp in ramps.T]
    points = np.zeros((len(knots) + len(ends) + 2, len(knots) + 1))
    points[1 : len(knots) + 1, :-1] = np.c_[np.ones(len(knots)), prior[0] * ramps]
    points[-len(ends) :, -1] = prior[1] * (ends - logs.mean())
    starts = np.array([0, len(knots) + 1, len(points)], np.int32)
    return Curves(starts, np.zeros(2, np.uint8), np.r_[0, knots, 0, ends], points)


def _rare(support: Support, labels: Floats, weights: Floats) -> Mask:
    """Return the labels off the point masses if they are rare, as claims are, or else none.

    The scale's likelihood takes up to one row in `_LOMAX_SHAPE` + 1 for outliers. So it would
    shrink the bins around a mass that holds the rest, until they reached none of these labels.
    """
    is_off = ~(support.has_mass_at_low & (labels == support.low))
    is_off &= ~(support.has_mass_at_high & (labels == support.high))
    return is_off & ((_LOMAX_SHAPE + 1) * (weights @ is_off) < weights.sum())


def _scale_slopes(design: Floats, errors: Floats, weights: Floats) -> Floats:
    """Regress the absolute errors' log scale, under a Lomax likelihood so that no row rules."""
    from scipy.optimize import minimize

    if not len(errors):
        return np.zeros(design.shape[1])
    errors = errors + 0.02 * errors.mean() + 1e-9  # exact predictions would take the scale to 0
    penalised, shape = np.arange(design.shape[1]) > 0, _LOMAX_SHAPE

    def objective(slopes: Floats) -> tuple[float, Floats]:
        logs = design @ slopes
        ratios = errors * np.exp(-logs.clip(-200, 200))
        losses = logs + (shape + 1) * np.log1p(ratios / shape)
        by_log = weights * (1 - (shape + 1) * ratios / (shape + ratios))
        return weights @ losses + penalised @ slopes**2 / 2, by_log @ design + penalised * slopes

    start = ~penalised * math.log(np.median(errors))
    return minimize(objective, start, jac=True, method="L-BFGS-B").x


def _shapes() -> tuple[Floats, Floats]:
    """Return the bins' prior log weights, and the changes to them that have a prior sd of 1.

    The changes are smooth bumps, a shift, heavier tails, a skew, and each point mass alone.
    """
    u = (np.arcsinh(EDGES[1:]) + np.arcsinh(EDGES[:-1])) / 2
    t = -(_PRIOR_DOF + 1) / 2 * np.log1p((np.sinh(u) / 1.1) ** 2 / _PRIOR_DOF)
    bumps = np.exp(-0.5 * ((u - np.linspace(-4, 4, 11)[:, None]) / 0.8) ** 2)
    tails = np.hypot(1, u) - 1
    changes = np.vstack([0.5 * bumps, 0.7 * u, tails, 1.4 * tails * np.tanh(u)])
    changes = np.vstack([np.pad(changes, ((0, 0), (1, 1))), 2 * np.eye(BINS + 2)[[0, -1]]])
    return np.pad(t + np.log(np.diff(EDGES)), 1), changes


def _shape_slopes(
    design: Floats,
    prior_mean: Floats,
    shapes: Floats,
    bins: Bins,
    labels: Floats,
    weights: Floats,
    rare: Mask,
) -> Floats:
    """Maximise the posterior of the log weights' slopes, (functions of the design, shapes).

    The mean's squared error is penalised too. The likelihood alone would trade the mean, which
    few rows decide in a long tail, for a closer fit to the many rows near the mode. `rare` labels
    are too few to outweigh the prior even so, and then the error of the total is penalised as well.

    The outer bins are so far out that a small change of slope can move the mean by many scales, on
    the evidence of a few huge labels. So that shift has a prior too, which is flat near 0.
    """
    from scipy.optimize import minimize

    start = np.zeros((design.shape[1], len(shapes)))
    if not len(labels):
        return start
    likelihoods, z = bins.likelihoods(labels), (labels - bins.centres) / bins.scales
    likelihoods /= likelihoods.max(axis=1, keepdims=True) + 1e-300
    precisions = _SQUARED_ERROR_WEIGHT * weights * bins.scales**2
    precisions /= max(
        np.average((labels - bins.centres) ** 2, weights=weights), (bins.scales**2).mean()
    )
    in_total = np.zeros(len(labels))
    if rare.any():
        amount = weights[rare] @ np.abs(labels - bins.centres)[rare]
        in_total = weights * bins.scales / (_TOTAL_PRIOR * amount + 1e-300)
    shift_penalties = _SHIFT_WEIGHT * weights
    weights = weights * likelihoods.any(axis=1)  # a label beyond the bins says nothing of them
    middles = bins.middles

    def objective(flat: Floats) -> tuple[float, Floats]:
        logs = (design @ (flat.reshape(start.shape) @ shapes) + prior_mean).clip(-150, 150)
        chances = bins.chances(logs)
        found, means = row_products(chances, likelihoods) + 1e-300, row_products(chances, middles)
        excess = in_total @ (means - z)
        pulls = precisions * (means - z) + excess * in_total + shift_penalties * means**3
        by_chance = pulls[:, None] * middles - (weights / found)[:, None] * likelihoods
        by_chance += (weights - pulls * means)[:, None]
        by_log = by_chance * chances
        for end, shares in bins.beyond:  # a point mass grows with the bins that lie beyond it
            beyond = np.exp(logs[:, 1:-1]) * shares
            by_log[:, 1:-1] += (by_log[:, end] / (beyond.sum(axis=1) + 1e-300))[:, None] * beyond
        loss = (precisions @ (means - z) ** 2 + excess**2) / 2 - weights @ np.log(found)
        loss += shift_penalties @ means**4 / 4
        return loss + flat @ flat / 2, (design.T @ by_log @ shapes.T).ravel() + flat

    options = {"maxiter": _MOST_STEPS, "ftol": 1e-6}
    found = minimize(objective, start.ravel(), jac=True, method="L-BFGS-B", options=options)
    return found.x.reshape(start.shape)
