"""Exact Euclidean search by blocked matrix products, for points with many dimensions.

A float32 product only screens the points: it gives a value that is sure not to exceed the true
squared distance. Every point that passes is confirmed by float64 subtraction. A query's limit on
that value is guessed from a sample, and the query goes round again if its neighbours lie beyond it.
"""

import math
from typing import NamedTuple

import numpy as np

from bknn_dask.arrays import Floats, Integers, Mask, aligned_empty, in_blocks
from bknn_dask.compiled.jit import strict_kernel
from bknn_dask.compiled.lanes import SINGLES
from bknn_dask.neighbors.candidates import Candidates, add_batch, is_full, settle
from bknn_dask.neighbors.sweeps import AT_ONCE, guess_scores, sweep

REACH = 1e15  # squares of larger coordinates overflow float32
_BLOCK_VALUES = 2**20
_MOST_INDICATORS = 32


class Screen(NamedTuple):
    centre: Floats
    tiles: Floats  # (tiles, axes + 1, SINGLES): -2x, then |x|^2 less its rounding allowance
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


def widened(guesses: Floats, lengths: Floats, axes: int) -> Floats:
    """Limits on the score that allow for the rounding of queries with these squared `lengths`."""
    return guesses + 4 * allowance(axes) * (lengths + np.abs(guesses))


def build_screen(points: Floats, rows: Integers, scales: Floats, coded: Mask) -> Screen | None:
    """The screen over `rows`, or None if float32 cannot hold them."""
    centre, spans = np.median(points[:1024], axis=0), screen_spans(points, coded)
    axes, largest = len(scales) + int((spans - 1).sum()), 0.0
    rows = np.random.default_rng(0).permutation(rows)  # so that the first tiles are a fair sample
    tiles = aligned_empty((math.ceil(len(rows) / SINGLES), axes + 1, SINGLES), np.float32)
    size = _BLOCK_VALUES // (axes * SINGLES) + 1
    for first in range(0, len(tiles), size):
        own = rows[first * SINGLES : (first + size) * SINGLES]
        moved = _moved(points[own], centre, scales, coded, spans)
        if (largest := max(largest, np.abs(moved).max())) >= REACH:
            return None
        squares = np.einsum("ij,ij->i", moved, moved) * (1 - allowance(axes))
        weights = in_blocks(np.column_stack([-2 * moved, squares]), SINGLES)
        tiles[first : first + size] = weights.transpose(0, 2, 1)
    return Screen(centre, tiles, rows.astype(np.uint32), spans) if largest > 1 / REACH else None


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
    guesses = guess_scores(screen.tiles, factors, rows.shape[1])
    limits, waiting = widened(guesses, lengths, moved.shape[1]), np.arange(len(queries))
    while len(waiting):
        own, waiting = waiting[:AT_ONCE], waiting[AT_ONCE:]
        masks, space = sweep(screen.tiles, factors[own], limits[own]), (points, scales, coded)
        _measure_marked(masks, screen.rows, *space, queries, own, found, distances, rows)
        tried, limits[own] = limits[own], distances[own, -1] - offsets[own]
        waiting = np.append(waiting, own[limits[own] > tried])


@strict_kernel
def _measure_marked(
    masks: Integers,
    screened_rows: Integers,
    points: Floats,
    scales: Floats,
    coded: Mask,
    queries: Floats,
    own: Integers,
    found: Candidates,
    distances: Floats,
    rows: Integers,
) -> None:
    """For the `own` queries, the nearest of their marked points, or infinity if too few are."""
    m, words = rows.shape[1], np.empty(masks.shape[1], np.uint32)
    for line in range(len(own)):
        t, kept, count, marked = own[line], 0, 0, 0
        for word in range(len(words)):
            words[np.uint64(marked)] = word
            marked += masks[line, word] != 0
        for i in range(marked):
            count = add_batch(words[i], masks[line, words[i]], count, found)
            if is_full(count, found):
                settle(
                    kept, count, m, screened_rows, queries[t], points, scales, None, coded, found
                )
                kept = count = m
        if count < m:
            distances[t, m - 1] = np.inf
            continue
        settle(kept, count, m, screened_rows, queries[t], points, scales, None, coded, found)
        for i in range(m):
            distances[t, i], rows[t, i] = found.distances[i], found.rows[i]
