"""Every search ends with these steps, which measure candidates exactly and sort them.

Distances here are *reduced*: the sum of |difference * scale|^p with no root taken, or the largest
term for p = infinity. `p` is None for the Euclidean case, which then compiles without a branch.

`coded` is true for the axes that hold the codes of levels, or is None. Such an axis measures as
if it were one-hot: two levels differ by 1 in two indicators, and an unseen level in one.
"""

from typing import NamedTuple

import numpy as np

from bknn_dask.arrays import Floats, Integers, Mask
from bknn_dask.compiled.indexing import append_lanes, pick, pick_four
from bknn_dask.compiled.jit import strict_kernel, strict_step
from bknn_dask.compiled.lanes import WIDTH, Lanes, maximum, minimum, power, splat, store

BATCH = 32
"""At most this many candidates are added between two checks of `is_full`."""
_CROWDED = 12  # a bucket this full is probably a tie, which insertion alone would sort slowly


class Candidates(NamedTuple):
    """This holds one query's possible neighbours, and the scratch space to sort them."""

    distances: Floats
    rows: Integers
    spare_distances: Floats
    spare_rows: Integers
    buckets: Integers
    ranks: Integers  # within their buckets
    starts: Integers
    bits: Integers  # of `distances`


def allocate_candidates(m: int) -> Candidates:
    size = 8 * m + 128 + 2 * BATCH
    distances, rows = np.empty((2, size)), np.empty((2, size), np.uint32)
    buckets, starts = np.empty(size, np.uint32), np.empty(size + 2 * m, np.uint32)
    return Candidates(
        distances[0],
        rows[0],
        distances[1],
        rows[1],
        buckets,
        buckets.copy(),
        starts,
        distances[0].view(np.int64),
    )


@strict_step
def add_term(total: Lanes, difference: Lanes, p: float | None) -> Lanes:
    """Add one coordinate to a reduced distance. A NaN difference makes the distance NaN."""
    if p is None:
        return total + difference * difference
    size = abs(difference)
    if p == np.inf:
        return maximum(total, size)
    if p != int(p):
        return total + power(size, p)
    term = size
    for _ in range(int(p) - 1):
        term *= size
    return total + term


@strict_step
def add_axis(
    total: Lanes, gap: Lanes, axis: int, query: Floats, scales: Floats, p: float | None, coded: Mask
) -> Lanes:
    """Add an unscaled difference along one axis to a reduced distance."""
    if coded is not None and coded[axis]:
        gap = minimum(1.0, abs(gap))
        if query[axis] >= 0:
            total = add_term(total, gap * scales[axis], p)
    return add_term(total, gap * scales[axis], p)


@strict_step
def measure(
    start: int,
    end: int,
    query: Floats,
    points: Floats,
    scales: Floats,
    p: float | None,
    coded: Mask,
    found: Candidates,
) -> None:
    """Fill in the reduced distances of candidates `start` to `end`."""
    for i in range(WIDTH):
        found.rows[np.uint64(end + i)] = 0
    in_fours = len(scales) // 4 * 4
    for first in range(start, end, WIDTH):
        total = splat(0.0)
        for axis in range(0, in_fours, 4):
            a, b, c, d = pick_four(points, found.rows, first, axis)
            total = add_axis(total, a - query[axis], axis, query, scales, p, coded)
            total = add_axis(total, b - query[axis + 1], axis + 1, query, scales, p, coded)
            total = add_axis(total, c - query[axis + 2], axis + 2, query, scales, p, coded)
            total = add_axis(total, d - query[axis + 3], axis + 3, query, scales, p, coded)
        for axis in range(in_fours, len(scales)):
            gap = pick(points, found.rows, first, axis) - query[axis]
            total = add_axis(total, gap, axis, query, scales, p, coded)
        store(found.distances[first:], 0, total)


@strict_kernel
def take_roots(reduced: Floats) -> None:
    """Turn reduced Euclidean distances into distances, with wider vectors than numpy's."""
    for i in range(len(reduced)):
        reduced[i] = np.sqrt(reduced[i])


@strict_step
def add_batch(batch: int, mask: int, count: int, found: Candidates) -> int:
    """Append the positions in a batch whose bits are set in `mask`, and return the new count."""
    for lane in range(0, BATCH, WIDTH):
        count = append_lanes(found.rows, count, batch * BATCH + lane, mask >> lane)
    return count


@strict_step
def is_full(count: int, found: Candidates) -> bool:
    """Return whether there is space for no more than one further batch of candidates."""
    return count > len(found.rows) - 2 * BATCH


@strict_step
def merge(kept: int, count: int, m: int, found: Candidates) -> None:
    """Put the nearest `m` of `count` measured candidates first. `kept` is 0, or `m` once sorted."""
    if kept:
        end, count = count, kept
        for i in range(kept, end):
            distance, row = found.distances[i], found.rows[i]
            found.distances[count], found.rows[count] = distance, row
            count += comes_before(distance, row, found.distances[m - 1], found.rows[m - 1])
    sort_candidates(count, m, found)


@strict_step
def look_up_rows(start: int, end: int, rows: Integers, found: Candidates) -> None:
    """Replace candidates `start` to `end`, which are positions in `rows`, by those rows."""
    for i in range(np.uint64(start), np.uint64(end)):
        found.rows[i] = rows[found.rows[i]]


@strict_step
def rerank(
    kept: int,
    count: int,
    m: int,
    rows: Integers,
    query: Floats,
    points: Floats,
    scales: Floats,
    p: float | None,
    coded: Mask,
    found: Candidates,
) -> None:
    """Measure and merge the candidates after the first `kept`, given as positions in `rows`."""
    look_up_rows(kept, count, rows, found)
    measure(kept, count, query, points, scales, p, coded, found)
    merge(kept, count, m, found)


@strict_step
def _min_and_max(keys: Integers, count: int) -> tuple[int, int]:
    low = high = keys[0]
    for i in range(count):
        low, high = min(low, keys[i]), max(high, keys[i])
    return low, high


@strict_step
def _count_buckets(
    keys: Floats, low: float, high: float, count: int, buckets: int, found: Candidates
) -> int:
    """Spread `keys` over equal buckets, and rank each in its own; return the highest rank."""
    stretch, starts = (buckets - 1) / max(high - low, 1e-300), found.starts
    for i in range(count):
        found.buckets[i] = np.int32((keys[i] - low) * stretch)
    for bucket in range(buckets):
        starts[bucket] = 0
    for i in range(count):
        bucket = found.buckets[i]
        found.ranks[i] = rank = starts[bucket]
        starts[bucket] = rank + 1
    return _min_and_max(found.ranks, count)[1]


@strict_step
def _distribute(count: int, buckets: int, found: Candidates) -> None:
    """Copy the candidates to the spare arrays in bucket order, keeping order within a bucket."""
    start = 0
    for bucket in range(buckets):
        found.starts[bucket], start = start, start + found.starts[bucket]
    for i in range(count):
        at = found.starts[found.buckets[i]] + found.ranks[i]
        found.spare_distances[at], found.spare_rows[at] = found.distances[i], found.rows[i]


@strict_step
def sort_candidates(count: int, m: int, found: Candidates) -> None:
    """Put the nearest `m` of `count` candidates first, in order: buckets, then insertion."""
    distances, rows, buckets = found.distances, found.rows, count + 2 * m
    # Distances have the order of their bits, and only loops over integers vectorise here.
    low, high = _min_and_max(found.bits, count)
    low, high = np.int64(low).view(np.float64), np.int64(high).view(np.float64)
    highest_rank = _count_buckets(distances, low, high, count, buckets, found)
    if highest_rank >= _CROWDED:
        first, last = _min_and_max(rows, count)
        _count_buckets(rows, float(first), float(last), count, buckets, found)
        _distribute(count, buckets, found)
        for i in range(count):
            distances[i], rows[i] = found.spare_distances[i], found.spare_rows[i]
        _count_buckets(distances, low, high, count, buckets, found)
    _distribute(count, buckets, found)
    one = np.uint64(1)  # unsigned indices avoid numba's test for negative indices
    farthest = -1.0
    for i in range(min(count, m + highest_rank)):
        distance, row = found.spare_distances[i], found.spare_rows[i]
        if distance > farthest:
            farthest = distances[i] = distance
            rows[i] = row
            continue
        at = np.uint64(i)
        while at > 0 and comes_before(distance, row, distances[at - one], rows[at - one]):
            distances[at], rows[at] = distances[at - one], rows[at - one]
            at -= one
        distances[at], rows[at] = distance, row


@strict_step
def comes_before(distance: float, row: int, other_distance: float, other_row: int) -> bool:
    """Return whether a candidate is nearer than another, or as near and from an earlier row."""
    return (distance < other_distance) | ((distance == other_distance) & (row < other_row))
