"""Metrics. Each maps features to points among which a scaled p-norm orders neighbours alike."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from bknn_dask.arrays import Floats, Mask
from bknn_dask.errors import InputError
from bknn_dask.spelling import option

EARTH_RADIUS_KM = 6371.0088
NO_DIRECTION = "the features are a zero vector, which has no direction under cosine"
_TOO_LARGE = "a feature is too large to measure distances with"
_POWERS = {"euclidean": 2.0, "manhattan": 1.0, "chebyshev": np.inf}
NORMS = (*_POWERS, "minkowski")
"""The metrics that can measure between the codes of levels."""

Faults = dict[str, Mask]
"""For each reason that a row cannot be placed, the rows to which it applies."""


class Directions(NamedTuple):
    """Places features at the unit vector of (features - centre) * scales."""

    centre: Floats
    scales: Floats

    def with_divisors(self, features: Floats) -> tuple[Floats, Floats]:
        """The points, and the two numbers by which each vector was divided in turn."""
        vectors = (features - self.centre) * self.scales
        largest = np.abs(vectors).max(axis=1, keepdims=True)
        vectors /= largest  # so that no square underflows
        length = np.linalg.norm(vectors, axis=1, keepdims=True)
        vectors /= length
        return vectors, np.hstack([largest, length])


@dataclass(frozen=True)
class Metric:
    scales: Floats
    p: float
    place: Callable[[Floats], Floats]  # features to points, row by row
    distance: Callable[[Floats], Floats] = lambda norms: norms
    faults: Callable[[Floats], Faults] = lambda features: {}
    coded: Mask = None  # the axes of the points that hold the codes of levels
    directions: Directions | None = None  # if `place` is these, of `vectors`
    vectors: Callable[[Floats], Floats] = lambda features: features

    def all_faults(self, features: Floats) -> Faults:
        """The metric's own faults, and values whose powers would overflow."""
        limit = min(1e100, 10 ** (290 / self.p) if self.p < np.inf else np.inf)
        limit /= max(1.0, self.scales.max())
        faults = self.faults(features)
        least, most = (end.reduce(features, axis=None, initial=0) for end in (np.fmin, np.fmax))
        if max(-least, most) > limit:
            faults[_TOO_LARGE] = (np.abs(features) > limit).any(axis=1) | faults.get(
                _TOO_LARGE, False
            )
        return faults


def make_metric(
    name: str,
    p: float,
    features: Floats,
    names: Sequence[str],
    centre: Floats,
    scales: Floats,
    coded: Mask,
) -> Metric:
    """The metric `name` for training `features`, standardised as (features - centre) * scales."""
    if name == "haversine":
        return _haversine(names)
    if name == "mahalanobis":
        return _mahalanobis(features, names)
    if name == "cosine":
        return _cosine(centre, scales)
    # Differences are scaled, not coordinates, so that points equally far on either side tie.
    used = np.flatnonzero(scales) if scales.any() else np.zeros(1, int)
    every = len(used) == len(scales)
    return Metric(
        scales[used], _POWERS.get(name, p), lambda x: x if every else x[:, used], coded=coded[used]
    )


def _cosine(centre: Floats, scales: Floats) -> Metric:
    directions = Directions(centre, scales)

    def faults(features: Floats) -> Faults:
        zero = (features[:, 0] - centre[0]) * scales[0] == 0  # which rules out most rows at once
        zero[zero] = ~((features[zero] - centre) * scales).any(axis=1)
        return {NO_DIRECTION: zero}

    def place(features: Floats) -> Floats:
        return directions.with_divisors(features)[0]

    ones = np.ones(len(scales))
    return Metric(ones, 2, place, lambda chords: chords**2 / 2, faults, directions=directions)


def _haversine(names: Sequence[str]) -> Metric:
    if len(names) != 2:
        raise InputError(
            f"{option('metric', 'haversine')} needs two features, latitude then longitude, not "
            f"{len(names)}. Name them with {option('features')}."
        )

    def place(degrees: Floats) -> Floats:
        latitude, longitude = np.radians(np.ascontiguousarray(degrees.T, float))
        ring = np.cos(latitude)
        return np.column_stack(
            [ring * np.cos(longitude), ring * np.sin(longitude), np.sin(latitude)]
        )

    def kilometres(chords: Floats) -> Floats:
        return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chords / 2, 1))

    def faults(degrees: Floats) -> Faults:
        latitude, longitude = degrees.T
        return {
            f"latitude {names[0]!r} is outside -90 to 90 degrees (latitude comes first)": (
                np.abs(latitude) > 90
            ),
            f"longitude {names[1]!r} is outside -180 to 360 degrees": np.abs(longitude - 90) > 270,
        }

    return Metric(np.ones(3), 2, place, kilometres, faults)


def _mahalanobis(features: Floats, names: Sequence[str]) -> Metric:
    features = np.asarray(features, float)
    centre, spread = features.mean(axis=0), features.std(axis=0)
    spread[(np.ptp(features, axis=0) == 0) | (spread < 1e-100)] = np.inf
    standard = (features - centre) / spread
    variances, directions = np.linalg.eigh(standard.T @ standard / max(len(features) - 1, 1))
    if variances[0] <= 1e-11 * variances[-1]:
        involved = dict.fromkeys(np.array(names)[np.abs(directions[:, 0]) > 0.01].tolist())
        raise InputError(
            f"{option('metric', 'mahalanobis')} cannot be used: the features' covariance is "
            f"singular. Among {', '.join(map(repr, involved))}, one is constant or follows from "
            f"the others. Leave it out with {option('ignore')}."
        )
    whitening = directions / np.sqrt(variances) / spread[:, None]

    def place(x: Floats) -> Floats:
        # Unlike BLAS, einsum rounds a row the same way wherever it stands in a batch.
        return np.einsum("ij,jk->ik", x - centre, whitening)

    def faults(x: Floats) -> Faults:
        return {_TOO_LARGE: (np.abs(x - centre) > 1e100 * spread).any(axis=1)}

    return Metric(np.ones(len(centre)), 2, place, faults=faults)
