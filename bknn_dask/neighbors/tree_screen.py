"""A k-d tree screens its boxes and points in float32, which is much faster than measuring them.

Points and queries are centred and scaled (but for the codes of levels), clipped and rounded.
Clipping only brings them closer, and rounding parts them by at most a tiny share of their distance
and of the query's length. Limits and boxes are widened by that much, so no true neighbour is lost.
"""

from typing import NamedTuple

import numpy as np

from bknn_dask.arrays import Floats, Mask, aligned
from bknn_dask.compiled.jit import step
from bknn_dask.compiled.lanes import SINGLES, Lanes, at_most, load, maximum, minimum, splat
from bknn_dask.neighbors.candidates import add_term

_EPSILON, _HUGE = float(np.finfo(np.float32).eps), 1e37
_TINY = 1e-30  # covers what underflows

_add_term = step(add_term.py_func)  # a screen may fuse its operations


class Leaves(NamedTuple):
    """These are a tree's points in float32, and the means to round a query as they were."""

    points: Floats  # (leaves, axes, LEAF)
    centre: Floats
    scales: Floats
    level_scales: Floats

    def rounded(self, points: Floats) -> Floats:
        with np.errstate(over="ignore"):
            moved = (points - self.centre) * self.scales
        return moved.clip(-_HUGE, _HUGE, out=moved).astype(np.float32)

    def boxes(self) -> tuple[Floats, Floats]:
        """Return each leaf's lowest and highest coordinates, widened along each axis on its own.

        So an axis with huge values, which float32 blurs, does not stop the others from pruning.
        """
        low, high = np.fmin.reduce(self.points, axis=2), np.fmax.reduce(self.points, axis=2)
        return low - 3 * _EPSILON * np.abs(low), high + 3 * _EPSILON * np.abs(high)


def rounded_leaves(leaves: Floats, scales: Floats, coded: Mask) -> Leaves:
    """Return the float32 form of points that are laid out as (leaves, LEAF, axes)."""
    is_code = np.zeros(len(scales), bool) if coded is None else coded
    centre = np.where(is_code, 0, np.median(leaves[:: len(leaves) // 1024 + 1, 0], axis=0))
    level_scales = np.minimum(scales, _HUGE).astype(np.float32)
    empty = Leaves(np.empty(0), centre, np.where(is_code, 1, scales), level_scales)
    return empty._replace(points=aligned(empty.rounded(leaves).transpose(0, 2, 1)))


@step
def _limit(bound: float, axes: int, p: float | None, slack: float) -> float:
    """Return a float32 limit for the reduced distance `bound`, with `slack` added to its root."""
    degree = 2.0 if p is None else 1.0 if p == np.inf else p
    radius = bound ** (1 / degree) * (1 + 4 * _EPSILON) + slack + _TINY
    return radius**degree * (1 + 2 * _EPSILON * (axes + 4)) + _TINY


@step
def box_limit(query: Floats, p: float | None, bound: float) -> float:
    """Return the float32 limit that every box within the reduced distance `bound` passes."""
    return _limit(bound, len(query), p, 0.0)


@step
def point_limit(query: Floats, p: float | None, coded: Mask, bound: float) -> float:
    """Return the float32 limit that every point within the reduced distance `bound` passes."""
    length = _TINY
    for axis in range(len(query)):
        if coded is None or not coded[axis]:
            length += abs(query[axis])
    return _limit(bound, len(query), p, 3 * _EPSILON * length)


@step
def _add_gap(
    total: Lanes, gap: Lanes, axis: int, query: Floats, leaves: Leaves, p: float | None, coded: Mask
) -> Lanes:
    if coded is not None and coded[axis]:
        gap = minimum(1.0, abs(gap)) * leaves.level_scales[axis]
        if query[axis] >= 0:
            total = _add_term(total, gap, p)
    return _add_term(total, gap, p)


@step
def screen_leaf(
    leaves: Leaves, leaf: int, query: Floats, p: float | None, coded: Mask, limit: float
) -> int:
    """Return a bit mask of the leaf's points that are within `limit`."""
    a = b = splat(np.float32(0))
    for axis in range(len(query)):
        at, x = 2 * (leaf * len(query) + axis), query[axis]
        a = _add_gap(a, load(leaves.points, at) - x, axis, query, leaves, p, coded)
        b = _add_gap(b, load(leaves.points, at + 1) - x, axis, query, leaves, p, coded)
    return at_most(a, limit) | at_most(b, limit) << SINGLES


@step
def screen_boxes(
    boxes: Floats,
    node: int,
    leaves: Leaves,
    query: Floats,
    p: float | None,
    coded: Mask,
    limit: float,
) -> int:
    """Return a bit mask of the node's children whose boxes reach within `limit`."""
    total = splat(np.float32(0))
    for axis in range(len(query)):
        at, x = 2 * (node * len(query) + axis), query[axis]
        nearest = minimum(maximum(x, load(boxes, at)), load(boxes, at + 1))
        total = _add_gap(total, nearest - x, axis, query, leaves, p, coded)
    return at_most(total, limit)
