"""Values from an independent float64 implementation."""

import numpy as np
import pytest

from bknn_dask.posterior.hazards import Hazard
from tests.posterior.oracle import infer

LABELS = [1, 1.2, 0.8, 5, 5.3]
NORMAL = {"mean": 3, "kappa": 0.1, "shape": 2, "scale": 0.5}
U = np.array([[0.1], [0.3], [-0.4], [0.6], [0.9]])


def test_the_papers_first_target():
    labels = [0] * 5 + [1] * 23
    found = infer("categorical", {"concentration": 10}, labels, Hazard(0.05, 0.05), classes="ab")
    expected = [
        0.05,
        0.047776,
        0.053009,
        0.070491,
        0.115271,
        0.232942,
        0.122825,
        0.069004,
        0.091142,
    ]
    assert found.k_posterior[0, [*range(8), 28]] == pytest.approx(expected, abs=6e-7)


@pytest.mark.parametrize(
    ("name", "prior", "expected", "mean"),
    [
        (
            "normal-known-variance",
            {"mean": 3, "sd": 2, "noise_sd": 0.5},
            [0.1, 0.018275, 0.019043, 0.862683, 0, 0],
            1.240362,
        ),
        ("normal", NORMAL, [0.1, 0.016431, 0.017565, 0.865250, 0.000190, 0.000565], 1.263292),
        (
            "linear",
            NORMAL | {"slope_precision": 0.5 / U.var()},  # U is standardised before it is used
            [0.1, 0.016984, 0.025506, 0.850725, 0.000533, 0.006253],
            1.269030,
        ),
    ],
)
def test_regression(name, prior, expected, mean):
    found = infer(name, prior, LABELS, Hazard(0.1, 0.1), features=U)
    assert found.k_posterior[0] == pytest.approx(expected, abs=6e-7)
    assert found.mean()[0] == pytest.approx(mean, abs=6e-7)


@pytest.mark.parametrize(
    ("fresh", "expected"),
    [
        (True, [0.05, 0.162375, 0.212608, 0.544774, 0.030243, 0, 0]),
        (False, [0.05, 0.206494, 0.198760, 0.484632, 0.060113, 0, 0]),
    ],
)
def test_run_lengths(fresh, expected):
    hazard = Hazard(0, 0.05, table=(0.1, 0.2, 0.4, 0.3), fresh=fresh)
    found = infer("categorical", {"concentration": 1}, [0, 0, 0, 1, 1, 1], hazard, classes="ab")
    assert found.k_posterior[0] == pytest.approx(expected, abs=6e-7)
