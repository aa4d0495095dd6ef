"""`Curves` is an additive model, which serves as a distance, a trend and a linear guide."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from bknn_dask.arrays import Floats, Integers, Mask, has_form
from bknn_dask.compiled.jit import strict_kernel, strict_step
from bknn_dask.features.recoding import Recoding


@dataclass(frozen=True)
class Curves:
    """Each column maps to a point along a piecewise linear curve, and a row's points are summed.

    Column c owns the entries `starts[c]` to `starts[c + 1]` of `knots` and `points`. The first is
    the point for a missing value. The rest have increasing knots, between which a number is
    interpolated. A level's code is a knot, and a level that has no knot counts as missing.
    """

    starts: Integers  # (columns + 1,)
    coded: Mask  # (columns,): 1 where the column holds levels
    knots: Floats  # (entries,)
    points: Floats  # (entries, axes)

    def at(self, features: Floats) -> Floats:
        """Return the sum of each row's points, as (rows, axes)."""
        features = np.ascontiguousarray(features, float)
        return _add_up(self.starts, self.coded, self.knots, self.points, features)

    def of_column(self, column: int) -> tuple[Floats, Floats, Floats]:
        """Return a column's point for a missing value, its knots, and their points."""
        start, stop = self.starts[column : column + 2]
        return self.points[start], self.knots[start + 1 : stop], self.points[start + 1 : stop]

    def with_column(self, column: int, knots: Floats, points: Floats) -> Self:
        """Return the curves with these knots, in any order, in place of those of `column`."""
        (start, stop), order = self.starts[column : column + 2], np.argsort(knots)
        starts = self.starts.copy()
        starts[column + 1 :] += len(knots) + start + 1 - stop
        knots, points = (
            np.concatenate([old[: start + 1], new[order], old[stop:]])
            for old, new in ((self.knots, knots), (self.points, points))
        )
        return replace(self, starts=starts, knots=knots, points=points)

    def recoded(self, recoding: Recoding) -> Self:
        """Return the same curves for other codes. A new level has no knot."""
        curves = self
        for column in recoding.sources:
            missing, knots, points = self.of_column(column)
            knots = recoding.new_codes(column, knots)
            knots, points = knots[knots >= 0], points[knots >= 0]
            if not len(knots):  # a column must have one, and no level has this code
                knots, points = np.array([-1.0]), missing[None]
            curves = curves.with_column(column, knots, points)
        return curves

    def is_valid(self, columns: int, axes: int) -> bool:
        """Return whether the kernel, which checks no bounds, stays within these arrays."""
        starts, entries = self.starts, self.knots.size
        return bool(
            has_form(starts, np.int32, columns + 1)
            and has_form(self.coded, np.uint8, columns)
            and has_form(self.knots, np.float64, entries)
            and has_form(self.points, np.float64, entries, axes)
            and (starts[0], starts[-1]) == (0, entries)
            and np.diff(starts.astype(np.int64)).min() >= 2
            and np.abs(self.points).max() < 1e70
            and np.abs(self.knots).max() < 1e110
        )


@strict_step
def _locate(knots: Floats, start: int, stop: int, coded: bool, x: float) -> tuple[int, int, float]:
    """Return the entries on either side of `x`, and how far it is from the first to the second."""
    missing, low, count = start + 0, start + 1, stop - start - 1
    while count > 1:  # with no branch on `x`, which would be mispredicted half of the time
        half = count >> 1
        low, count = low + half * (knots[np.uint64(low + half)] <= x), count - half
    if np.isnan(x) or (coded and knots[low] != x):
        return missing, missing, 0.0
    if low == stop - 1 or x <= knots[low]:
        return low, low, 0.0
    return low, low + 1, (x - knots[low]) / (knots[low + 1] - knots[low])


@strict_kernel
def _add_up(starts: Integers, coded: Mask, knots: Floats, points: Floats, rows: Floats) -> Floats:
    out = np.zeros((len(rows), points.shape[1]))
    for row in range(len(rows)):
        total = out[row]
        for c in range(len(coded)):
            a, b, share = _locate(knots, starts[c], starts[c + 1], coded[c], rows[row, c])
            left, right = points[a], points[b]
            for axis in range(len(total)):
                total[axis] += left[axis] + share * (right[axis] - left[axis])
    return out


@strict_kernel
def interpolation(
    starts: Integers, coded: Mask, knots: Floats, rows: Floats
) -> tuple[Integers, Floats]:
    """Return the entries that each row adds up and their weights, each (rows, 2 * columns)."""
    entries = np.empty((len(rows), 2 * len(coded)), np.int32)
    weights = np.empty(entries.shape, np.float32)
    for row in range(len(rows)):
        for c in range(len(coded)):
            a, b, share = _locate(knots, starts[c], starts[c + 1], coded[c], rows[row, c])
            entries[row, 2 * c], entries[row, 2 * c + 1] = a, b
            weights[row, 2 * c], weights[row, 2 * c + 1] = 1 - share, share
    return entries, weights
