"""Exact Euclidean search by blocked matrix products, for points with many dimensions.

A float32 product only screens the points: it gives a value that is sure not to exceed the true
squared distance. Every point that passes is confirmed by float64 subtraction.
"""

from typing import NamedTuple

import numpy as np

from bknn_dask.arrays import Floats, Integers, Mask
from bknn_dask.compiled.jit import strict_kernel, strict_step
from bknn_dask.neighbors.candidates import Candidates, comes_before, sort_candidates

REACH = 1e15  # squares of larger coordinates overflow float32
_BLOCK_VALUES = 2**22
_MOST_INDICATORS = 32


class Screen(NamedTuple):
    centre: Floats
    weights: Floats  # (axes + 1, points) float32: -2x, then |x|^2 less its rounding allowance
    rows: Integers
    spans: Integers  # for each coded axis, the indicators that stand for its levels


def screen_spans(points: Floats, coded: Mask) -> Integers:
    """Levels that share an indicator look nearer than they are, which a screen allows."""
    if coded is None:
        return np.empty(0, int)
    return np.minimum(points[:, coded].max(axis=0).astype(int) + 1, _MOST_INDICATORS)


def _moved(points: Floats, centre: Floats, scales: Floats, coded: Mask, spans: Integers) -> Floats:
    moved = (points - centre) * scales
    if coded is None:
        return moved
    indicators = (
        ((codes[:, None] % span == np.arange(span)) & (codes[:, None] >= 0)) * scale
        for codes, span, scale in zip(points.T[coded], spans, scales[coded], strict=True)
    )
    return np.hstack([moved[:, ~coded], *indicators])


def allowance(axes: int) -> float:
    """Bounds the product's rounding error, as a share of |x|^2 + |t|^2."""
    return 2 * (axes + 8) * float(np.finfo(np.float32).eps)


def build_screen(points: Floats, rows: Integers, scales: Floats, coded: Mask) -> Screen | None:
    """The screen over `rows`, or None if float32 cannot hold them."""
    centre, spans = np.median(points[:1024], axis=0), screen_spans(points, coded)
    axes, largest = len(scales) + int((spans - 1).sum()), 0.0
    weights, size = np.empty((axes + 1, len(rows)), np.float32), _BLOCK_VALUES // axes
    for start in range(0, len(rows), size):
        part = slice(start, start + size)
        moved = _moved(points[rows[part]], centre, scales, coded, spans)
        if (largest := max(largest, np.abs(moved).max())) >= REACH:
            return None
        weights[:-1, part] = -2 * moved.T
        weights[-1, part] = np.einsum("ij,ij->i", moved, moved) * (1 - allowance(axes))
    return Screen(centre, weights, rows.astype(np.uint32), spans) if largest > 1 / REACH else None


def search_screen(
    screen: Screen,
    points: Floats,
    scales: Floats,
    coded: Mask,
    queries: Floats,
    found: Candidates,
    distances: Floats,
    rows: Integers,
) -> None:
    """Fill in each query's nearest rows and squared distances."""
    moved = _moved(queries, screen.centre, scales, coded, screen.spans)
    far = np.abs(moved).max(axis=1) >= REACH
    moved[far] = 0
    lengths = np.einsum("ij,ij->i", moved, moved)
    # 1e-36 covers squares that underflow. For a far query, every point is confirmed.
    offsets = np.where(far, -np.inf, lengths * (1 - allowance(moved.shape[1])) - 1e-36)
    factors = np.column_stack([moved, np.ones(len(moved))]).astype(np.float32)
    size = block_rows(len(screen.rows))
    block = np.empty((size, len(screen.rows)), np.float32)
    for start in range(0, len(queries), size):
        part = slice(start, start + size)
        scores = np.matmul(factors[part], screen.weights, out=block[: len(factors[part])])
        space, outputs = (points, None, scales, coded), (distances[part], rows[part])
        own = lengths[part], offsets[part]
        confirm(scores, *own, screen.rows[None], space, queries[part], found, outputs)


def block_rows(candidates: int) -> int:
    return min(max(_BLOCK_VALUES // candidates, 16), 256)


class Stretch(NamedTuple):
    """Makes a point of a stored row, rounded as `Directions` rounds it."""

    centre: Floats
    scales: Floats
    divisors: Floats  # (rows, 2)
    room: Floats  # (2, axes)


def confirm(
    scores: Floats,
    lengths: Floats,
    offsets: Floats,
    scored_rows: Integers,
    space: tuple[Floats, Stretch | None, Floats, Mask],
    queries: Floats,
    found: Candidates,
    outputs: tuple[Floats, Integers],
) -> None:
    """Measure the rows that the scores cannot rule out. `scored_rows` has one line, or one each."""
    count, m = scores.shape[1], outputs[1].shape[1]
    minima = np.empty((len(scores), min(count, max(4 * m, count // 16))), np.float32)
    _column_minima(scores, minima)
    # m columns hold a score this low, so it is a close first guess at the mth lowest.
    guesses = np.partition(minima, m - 1, axis=1)[:, m - 1] + 0.0
    limits = guesses + 4 * allowance(queries.shape[1]) * (lengths + np.abs(guesses))
    screened = Screened(scores, minima, offsets, limits)
    _confirm(screened, scored_rows, *space, queries, found, *outputs)


class Screened(NamedTuple):
    """A block of queries' scores. A score plus the query's offset bounds a distance from below."""

    scores: Floats
    minima: Floats
    offsets: Floats
    limits: Floats


@strict_kernel
def _column_minima(scores: Floats, minima: Floats) -> None:
    """Lay each query's scores in lines as long as `minima`, and take the least in each column."""
    width = minima.shape[1]
    for t in range(len(scores)):
        least = minima[t]
        least[:] = np.inf
        for start in range(0, scores.shape[1], width):
            line = scores[t, start : start + width]
            for i in range(len(line)):
                least[i] = line[i] if line[i] < least[i] else least[i]


@strict_step
def _stretch(values: Floats, row: int, stretch: Stretch, place: int) -> None:
    own, point = values[row], stretch.room[place]
    first, second = stretch.divisors[row, 0], stretch.divisors[row, 1]
    for axis in range(len(point)):
        point[axis] = (own[axis] - stretch.centre[axis]) * stretch.scales[axis] / first / second


@strict_step
def _two_distances(
    one: Floats, other: Floats, query: Floats, scales: Floats, coded: Mask
) -> tuple[float, float]:
    """Two at a time, to overlap their sums."""
    a = b = 0.0
    for axis in range(len(scales)):
        x = (one[axis] - query[axis]) * scales[axis]
        y = (other[axis] - query[axis]) * scales[axis]
        if coded is not None and coded[axis]:
            x, y = (x != 0) * scales[axis], (y != 0) * scales[axis]
            if query[axis] >= 0:
                a, b = a + x * x, b + y * y
        a, b = a + x * x, b + y * y
    return a, b


@strict_step
def _measure(
    start: int,
    end: int,
    query: Floats,
    points: Floats,
    stretch: Stretch | None,
    scales: Floats,
    coded: Mask,
    found: Candidates,
) -> None:
    """Exact distances for candidates `start` to `end`."""
    for i in range(start, end, 2):
        j = min(i + 1, end - 1)
        if stretch is not None:
            _stretch(points, found.rows[i], stretch, 0)
            _stretch(points, found.rows[j], stretch, 1)
            a, b = _two_distances(stretch.room[0], stretch.room[1], query, scales, coded)
        else:
            a, b = _two_distances(
                points[found.rows[i]], points[found.rows[j]], query, scales, coded
            )
        found.distances[i], found.distances[j] = a, b


@strict_step
def _settle(
    kept: int,
    count: int,
    m: int,
    query: Floats,
    points: Floats,
    stretch: Stretch | None,
    scales: Floats,
    coded: Mask,
    found: Candidates,
) -> None:
    """Merge the new candidates into the `kept` best so far."""
    _measure(kept, count, query, points, stretch, scales, coded, found)
    if kept:
        end, count = count, kept
        for i in range(kept, end):
            distance, row = found.distances[i], found.rows[i]
            found.distances[count], found.rows[count] = distance, row
            count += comes_before(distance, row, found.distances[m - 1], found.rows[m - 1])
    sort_candidates(count, m, found)


@strict_kernel
def _confirm(
    screened: Screened,
    scored_rows: Integers,
    points: Floats,
    stretch: Stretch | None,
    scales: Floats,
    coded: Mask,
    queries: Floats,
    found: Candidates,
    distances: Floats,
    rows: Integers,
) -> None:
    m, width = rows.shape[1], screened.minima.shape[1]
    columns = np.empty(width, np.uint32)
    for t in range(len(queries)):
        scores, minima, limit = screened.scores[t], screened.minima[t], screened.limits[t]
        screen_rows = scored_rows[min(t, len(scored_rows) - 1)]
        while True:
            kept = count = passed = 0
            for column in range(width):
                columns[np.uint64(passed)] = column
                passed += minima[column] <= limit
            for start in range(0, len(scores), width):
                for column in columns[:passed]:
                    place = np.uint64(start + column)
                    if place >= len(scores):
                        break
                    found.rows[np.uint64(count)] = screen_rows[place]
                    count += scores[place] <= limit
                    if count == len(found.rows):
                        _settle(kept, count, m, queries[t], points, stretch, scales, coded, found)
                        kept = count = m
            _settle(kept, count, m, queries[t], points, stretch, scales, coded, found)
            needed = found.distances[m - 1] - screened.offsets[t]
            if needed <= limit:
                break
            limit = needed
        for i in range(m):
            distances[t, i], rows[t, i] = found.distances[i], found.rows[i]
