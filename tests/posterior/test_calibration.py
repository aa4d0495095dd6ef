"""On labels drawn from the model itself, its probabilities should come true."""

import numpy as np
import pytest

from bknn_dask.posterior.hazards import Hazard
from tests.posterior.oracle import infer

TARGETS, M = 6000, 16
HAZARD = Hazard(0.2, 0.1)
NORMAL = {"mean": 0.0, "kappa": 0.2, "shape": 3.0, "scale": 2.0}
GAMMA = {"shape": 3.0, "rate": 0.5}
PRIORS = {
    "categorical": {"concentration": 0.4},
    "normal-known-variance": {"mean": 0.0, "sd": 3.0, "noise_sd": 1.0},
    "normal": NORMAL,
    "linear": NORMAL | {"slope_precision": 2.0},
    "poisson": GAMMA,
    "exponential": GAMMA,
    "student-t": {"mean": 0.0, "sd": 3.0, "scale": 1.0, "dof": 3.0, "grid_size": 96},
}


def simulate(name):
    """The posterior, each query's true label, and its true k."""
    random, shape = np.random.default_rng(7), (TARGETS, M + 1)
    cut = random.random((TARGETS, M)) < [HAZARD.outlier_prior] + [HAZARD.hazard] * (M - 1)
    run = np.pad(cut.cumsum(axis=1), ((0, 0), (1, 0)))  # place 0 is the query
    u = np.pad(random.uniform(-1, 1, (TARGETS, M)) * 3**0.5, ((0, 0), (1, 0)))

    def per_run(values):
        return np.take_along_axis(values, run, axis=1)

    sd = per_run((2 / random.gamma(3, size=shape)) ** 0.5)
    centre, slope = per_run(random.normal(size=shape)), per_run(random.normal(size=shape))
    rate, noise = per_run(random.gamma(3, 2, shape)), random.normal(size=shape)
    labels = {
        "categorical": random.random(shape) < per_run(random.beta(0.4, 0.4, shape)),
        "normal-known-variance": 3 * centre + noise,
        "normal": sd * (centre / 0.2**0.5 + noise),
        "linear": sd * (centre / 0.2**0.5 + slope * u / 2**0.5 + noise),
        "poisson": random.poisson(rate),
        "exponential": random.exponential(1 / rate),
        "student-t": 3 * centre + random.standard_t(3, shape),
    }[name]
    classes = "ab" if name == "categorical" else ()
    found = infer(name, PRIORS[name], labels[:, 1:], HAZARD, None, u[:, 1:].reshape(-1, 1), classes)
    return found, labels[:, 0], (run == 0).sum(axis=1) - 1


@pytest.mark.parametrize("name", PRIORS)
def test_probabilities_come_true(name):
    found, label, k = simulate(name)
    stated, happened = found.k_posterior.ravel(), (k[:, None] == np.arange(M + 1)).ravel()
    bins = np.digitize(stated, [0.01, 0.05, 0.15, 0.3, 0.5, 0.7])
    surprise = (
        np.bincount(bins, happened - stated) / np.bincount(bins, stated * (1 - stated)) ** 0.5
    )
    assert np.abs(surprise).max() < 3.5
    if name != "categorical":
        covered = ((found.quantile(0.05) <= label) & (label <= found.quantile(0.95))).mean()
        error = 3 * (0.9 * 0.1 / TARGETS) ** 0.5
        assert 0.9 - error < covered < (1 if name == "poisson" else 0.9 + error)
