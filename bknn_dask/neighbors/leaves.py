"""A tree's leaves in float32, which screen their points much faster than they can be measured.

Points and queries are centred, scaled, clipped and rounded. Clipping only brings them closer, and
rounding parts them by at most a tiny share of their distance and of the query's length. So a bound
that is wider by that much lets every point pass that is truly within it.
"""

from typing import NamedTuple

import numpy as np

from bknn_dask.arrays import Floats, Mask, aligned
from bknn_dask.compiled.jit import step
from bknn_dask.compiled.lanes import SINGLES, at_most, load, minimum, splat
from bknn_dask.neighbors.candidates import BATCH, add_term

LEAF = BATCH
_EPSILON, _HUGE = float(np.finfo(np.float32).eps), 1e37
_TINY = 1e-30  # covers what underflows

_add_term = step(add_term.py_func)  # a screen may fuse its operations


class Leaves(NamedTuple):
    """The codes of levels are neither centred nor scaled."""

    points: Floats  # (leaves, axes, LEAF)
    centre: Floats
    scales: Floats
    level_scales: Floats

    def rough(self, points: Floats) -> Floats:
        with np.errstate(over="ignore"):
            moved = (points - self.centre) * self.scales
        return moved.clip(-_HUGE, _HUGE, out=moved).astype(np.float32)


def rough_leaves(leaves: Floats, scales: Floats, coded: Mask) -> Leaves:
    """From (leaves, LEAF, axes)."""
    is_code = np.zeros(len(scales), bool) if coded is None else coded
    centre = np.where(is_code, 0, np.median(leaves[:: len(leaves) // 1024 + 1, 0], axis=0))
    level_scales = np.minimum(scales, _HUGE).astype(np.float32)
    empty = Leaves(np.empty(0), centre, np.where(is_code, 1, scales), level_scales)
    return empty._replace(points=aligned(empty.rough(leaves).transpose(0, 2, 1)))


@step
def rough_bound(query: Floats, p: float | None, coded: Mask, bound: float) -> float:
    """What a screen must allow, so as to pass all within the reduced distance `bound`."""
    length, degree = _TINY, 2.0 if p is None else 1.0 if p == np.inf else p
    for axis in range(len(query)):
        if coded is None or not coded[axis]:
            length += abs(query[axis])
    radius = bound ** (1 / degree) * (1 + 4 * _EPSILON) + 3 * _EPSILON * length + _TINY
    return radius**degree * (1 + 2 * _EPSILON * (len(query) + 4)) + _TINY


@step
def screen_leaf(
    leaves: Leaves,
    leaf: int,
    query: Floats,
    p: float | None,
    coded: Mask,
    limit: float,
) -> int:
    """A mask of the leaf's points that pass."""
    a = b = splat(np.float32(0))
    for axis in range(len(query)):
        at, x = 2 * (leaf * len(query) + axis), query[axis]
        first, second = load(leaves.points, at) - x, load(leaves.points, at + 1) - x
        if coded is not None and coded[axis]:
            first = minimum(1.0, abs(first)) * leaves.level_scales[axis]
            second = minimum(1.0, abs(second)) * leaves.level_scales[axis]
            if x >= 0:
                a, b = _add_term(a, first, p), _add_term(b, second, p)
        a, b = _add_term(a, first, p), _add_term(b, second, p)
    return at_most(a, limit) | at_most(b, limit) << SINGLES
