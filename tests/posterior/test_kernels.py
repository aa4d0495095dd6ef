"""The compiled recursions against the reference, on long and awkward sequences."""

import numpy as np
import pytest
from scipy.special import gammaln

from bknn_dask.posterior import class_recursion, reference
from bknn_dask.posterior.hazards import Hazard
from tests.posterior.oracle import infer


def categorical(y, prior):
    a, counts = prior["concentration"], np.cumsum(y[:, None] == np.arange(3), axis=0)
    total = gammaln(3 * a) - gammaln(3 * a + counts.sum(axis=1))
    return total + (gammaln(a + counts) - gammaln(a)).sum(axis=1)


def _squares(y, mean, kappa):
    """Each leading run's length, and its sum of squares about the posterior mean."""
    n, moved = np.arange(1, len(y) + 1), (y - y[0]).astype(np.longdouble)
    within = np.cumsum(moved**2) - np.cumsum(moved) ** 2 / n
    between = (np.cumsum(moved) / n + (y[0] - mean)) ** 2 * kappa * n / (kappa + n)
    return n, (within + between).astype(float)


def known_variance(y, prior):
    kappa = (prior["noise_sd"] / prior["sd"]) ** 2
    n, squares = _squares(y, prior["mean"], kappa)
    return 0.5 * np.log(kappa / (kappa + n)) - squares / (2 * prior["noise_sd"] ** 2)


def normal(y, prior):
    kappa, a, b = prior["kappa"], prior["shape"], prior["scale"]
    n, squares = _squares(y, prior["mean"], kappa)
    gamma = gammaln(a + n / 2) - gammaln(a) + a * np.log(b) - (a + n / 2) * np.log(b + squares / 2)
    return gamma + 0.5 * np.log(kappa / (kappa + n))


def poisson(y, prior):
    a, b = prior["shape"] + np.cumsum(y), prior["rate"] + np.arange(1, len(y) + 1)
    return (
        gammaln(a)
        - a * np.log(b)
        - gammaln(prior["shape"])
        + prior["shape"] * np.log(prior["rate"])
    )


def exponential(y, prior):
    a, b = prior["shape"] + np.arange(1, len(y) + 1), prior["rate"] + np.cumsum(y)
    return (
        gammaln(a)
        - a * np.log(b)
        - gammaln(prior["shape"])
        + prior["shape"] * np.log(prior["rate"])
    )


def check(name, marginals, prior, sequences, hazard):
    sequences = np.array(sequences, float)
    m = sequences.shape[1]
    distances = np.sort(np.random.default_rng(1).uniform(0, 5, sequences.shape))
    classes = "abc" if name == "categorical" else ()
    found = infer(name, prior, sequences, hazard, distances, classes=classes).k_posterior
    for y, apart, posterior in zip(sequences, distances, found, strict=True):
        logs = np.array([np.pad(marginals(y[i:], prior), (i, 0)) for i in range(m)])
        expected = reference.k_posterior(logs, apart, hazard)
        np.testing.assert_allclose(posterior, expected, rtol=0, atol=1e-5)


each_case = pytest.mark.parametrize(
    ("m", "hazard"),
    [
        (1, Hazard(0.05, 0.05)),
        (2, Hazard(0.05, 0.05)),
        (135, Hazard(0.05, 0.05)),
        (135, Hazard(1e-9, 0.0, 40.0)),
        (135, Hazard(0.5, 0.01, shape=50.0, fresh=True)),
        (2000, Hazard(0.002, 0.001)),
    ],
)


@each_case
@pytest.mark.parametrize("concentration", [0.01, 10])
def test_classes(m, hazard, concentration):
    steps = np.arange(m)
    sequences = [0 * steps, steps % 2, steps > m / 3, np.random.default_rng(m).integers(0, 3, m)]
    check("categorical", categorical, {"concentration": concentration}, sequences, hazard)


@pytest.mark.parametrize("most_log_range", [0, class_recursion._MOST_LOG_RANGE])
@pytest.mark.parametrize(
    ("m", "hazard"),
    [
        (3, Hazard(0.3, 0.1)),
        (135, Hazard(0.05, 0.05)),
        (620, Hazard(0.05, 0.05)),
        (96, Hazard(0.93, 0.0)),
        (96, Hazard(1e-12, 0.0, 300.0)),
        (96, Hazard(0.8, 0.0, shape=1.0, fresh=True)),
        (256, Hazard(0.002, 0.001, shape=100.0)),
        (48, Hazard(0.0, 0.05, table=(0.0, 0.5, 0.0, 0.2, 0.3))),
    ],
)
def test_both_kernels_for_classes_stay_exact_for_any_prior(m, hazard, most_log_range, monkeypatch):
    monkeypatch.setattr(class_recursion, "_MOST_LOG_RANGE", most_log_range)
    random, steps = np.random.default_rng(m), np.arange(m)
    kinds = [0 * steps, steps % 3, 3 * steps // m, steps == m // 2, random.integers(0, 3, m)]
    priors = [*np.outer([1e-9, 1, 100, 1e9], [1, 1, 1]), [1e-12, 1e-5, 1e-12], [1e9, 1, 9]]
    codes = np.repeat(kinds, len(priors), axis=0).astype(np.uint16)
    priors = np.tile(priors, (len(kinds), 1))
    distances = np.sort(random.uniform(0, 5, codes.shape))
    found = class_recursion.k_posterior(codes, priors, priors.sum(axis=1), hazard.cuts(distances))
    for y, prior, apart, posterior in zip(codes, priors, distances, found, strict=True):
        logs = np.zeros((m, m))
        for i in range(m):  # by the chain rule, which keeps its digits under a strong prior
            own = y[i:, None] == np.arange(3)
            counts = (own.cumsum(axis=0) - 1)[own]
            logs[i, i:] = np.log((prior[y[i:]] + counts) / (prior.sum() + steps[: m - i])).cumsum()
        expected = reference.k_posterior(logs, apart, hazard)
        np.testing.assert_allclose(posterior, expected, rtol=0, atol=1e-7)


@pytest.mark.parametrize("hazard", [1e-12, 0.05, 0.999])
@pytest.mark.parametrize("rate", [1e-9, 1, 1e4])
def test_what_distance_adds_to_the_log_odds_of_a_cut(hazard, rate):
    spans = np.random.default_rng(0).permutation(np.r_[np.geomspace(1e-12, 50, 90), [0] * 9])
    distances = 1 + spans.reshape(9, 11).cumsum(axis=1)
    x = rate * np.diff(distances, append=distances[:, -1:])
    expected = np.log((hazard - (1 - hazard) * np.expm1(-x)) / hazard) + x
    boosts = Hazard(hazard, 0.0, rate).cuts(distances).boosts
    np.testing.assert_allclose(boosts, expected, rtol=1e-15, atol=1e-11)


def real_sequences(m):
    close = np.random.default_rng(m).normal(size=m) / 2
    return np.array(
        [close + 3 * (np.arange(m) > m / 2), np.where(np.arange(m) == m // 4, 1e7, close)]
    )


@each_case
@pytest.mark.parametrize("offset", [0, 1e9])
@pytest.mark.parametrize(
    ("name", "marginals", "prior"),
    [
        ("normal-known-variance", known_variance, {"sd": 3.0, "noise_sd": 0.5}),
        ("normal", normal, {"kappa": 0.05, "shape": 2.0, "scale": 0.5}),
    ],
)
def test_reals(m, hazard, offset, name, marginals, prior):
    check(name, marginals, prior | {"mean": offset + 1.0}, real_sequences(m) + offset, hazard)


@each_case
def test_linear_with_no_slopes_is_normal(m, hazard):
    prior = {"mean": 1.0, "kappa": 0.05, "shape": 2.0, "scale": 0.5, "slope_precision": 1.0}
    check("linear", normal, prior, real_sequences(m), hazard)


@each_case
def test_counts_and_durations(m, hazard):
    random, prior = np.random.default_rng(m), {"shape": 0.5, "rate": 0.01}
    check("poisson", poisson, prior, random.poisson([[0.1], [1e4]], (2, m)), hazard)
    check("exponential", exponential, prior, np.abs(real_sequences(m)), hazard)


@pytest.mark.parametrize("count", [1, 7, 8, 9, 17])
def test_a_target_gets_the_same_answer_in_any_lane(count):
    labels = np.random.default_rng(0).normal(size=(17, 20))
    prior, hazard = {"mean": 0, "kappa": 0.1, "shape": 2, "scale": 1}, Hazard(0.1, 0.1)
    together = infer("normal", prior, labels, hazard).k_posterior[-count:]
    np.testing.assert_array_equal(
        infer("normal", prior, labels[-count:], hazard).k_posterior, together
    )
