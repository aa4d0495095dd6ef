"""From a block of float32 scores, each a lower bound on a squared distance, to the nearest rows."""

from typing import NamedTuple

import numpy as np

from bknn_dask.arrays import Floats, Integers
from bknn_dask.compiled.jit import strict_kernel, strict_step
from bknn_dask.neighbors.candidates import Candidates, is_full, measure, merge
from bknn_dask.neighbors.products import widened

_BLOCK_VALUES = 2**22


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
    space: tuple[Floats, Stretch | None, Floats],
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
    limits = widened(guesses, lengths, queries.shape[1])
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
def _measure_stretched(
    start: int,
    end: int,
    query: Floats,
    values: Floats,
    stretch: Stretch,
    scales: Floats,
    found: Candidates,
) -> None:
    """As `measure`. Two at a time, to overlap their sums."""
    for i in range(start, end, 2):
        j, a, b = min(i + 1, end - 1), 0.0, 0.0
        _stretch(values, found.rows[i], stretch, 0)
        _stretch(values, found.rows[j], stretch, 1)
        for axis in range(len(scales)):
            x = (stretch.room[0, axis] - query[axis]) * scales[axis]
            y = (stretch.room[1, axis] - query[axis]) * scales[axis]
            a, b = a + x * x, b + y * y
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
    found: Candidates,
) -> None:
    if stretch is None:
        measure(kept, count, query, points, scales, None, None, found)
    else:
        _measure_stretched(kept, count, query, points, stretch, scales, found)
    merge(kept, count, m, found)


@strict_kernel
def _confirm(
    screened: Screened,
    scored_rows: Integers,
    points: Floats,
    stretch: Stretch | None,
    scales: Floats,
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
                    if is_full(count, found):
                        _settle(kept, count, m, queries[t], points, stretch, scales, found)
                        kept = count = m
            _settle(kept, count, m, queries[t], points, stretch, scales, found)
            needed = found.distances[m - 1] - screened.offsets[t]
            if needed <= limit:
                break
            limit = needed
        for i in range(m):
            distances[t, i], rows[t, i] = found.distances[i], found.rows[i]
