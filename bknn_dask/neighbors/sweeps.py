"""Products of queries and tiles of points, which are compared while still in registers.

BLAS would write every product to memory, and reading them back costs more than making them.
"""

import math

import numpy as np

from bknn_dask.arrays import Floats, Integers, in_blocks
from bknn_dask.compiled.jit import kernel, step
from bknn_dask.compiled.lanes import SINGLES, Lanes, at_most, load, minimum, splat, store

_GROUP = 6  # queries: their sums fill 12 of AVX2's 16 registers
AT_ONCE = 16 * _GROUP
"""Queries that share each reading of a tile."""
_SAMPLED, _DEVIATIONS = 1 / 8, 3


def guess_scores(tiles: Floats, factors: Floats, m: int) -> Floats:
    """For each query, a score that `m` points very probably do not exceed."""
    sample = tiles[: math.ceil(len(tiles) * _SAMPLED)]
    expected = m * len(sample) / len(tiles)
    rank = math.ceil(expected + _DEVIATIONS * expected**0.5)
    guesses = np.empty(len(factors))
    for start in range(0, len(factors), AT_ONCE):
        own = factors[start : start + AT_ONCE]
        groups = _grouped(own)
        # With many more columns than `rank`, few of the lowest scores share one.
        minima = np.full((len(groups) * _GROUP, (rank // 2 + 1) * SINGLES), np.inf, np.float32)
        _column_minima(sample, groups, minima)
        guesses[start : start + AT_ONCE] = np.partition(minima[: len(own)], rank, axis=1)[:, rank]
    return guesses


def sweep(tiles: Floats, factors: Floats, limits: Floats) -> Integers:
    """(queries, points / 32) words, whose bits mark the scores that are within a query's limit."""
    groups = _grouped(factors)
    masks = np.zeros((len(groups) * _GROUP, math.ceil(len(tiles) / 2)), np.uint32)
    with np.errstate(over="ignore"):
        limits = np.nextafter(limits.astype(np.float32), np.float32(np.inf))
    _mark(tiles, groups, in_blocks(limits, _GROUP), masks.view(np.uint16))
    return masks[: len(factors)]


def _grouped(factors: Floats) -> Floats:
    return np.ascontiguousarray(in_blocks(factors, _GROUP).transpose(0, 2, 1))


@step
def _scores(tiles: Floats, tile: int, groups: Floats, group: int) -> tuple[Lanes, ...]:
    a = b = c = d = e = f = splat(np.float32(0))
    for axis in range(tiles.shape[1]):
        weights, own = load(tiles, tile * tiles.shape[1] + axis), groups[group, axis]
        a, b, c = a + weights * own[0], b + weights * own[1], c + weights * own[2]
        d, e, f = d + weights * own[3], e + weights * own[4], f + weights * own[5]
    return a, b, c, d, e, f


@kernel
def _column_minima(tiles: Floats, groups: Floats, minima: Floats) -> None:
    width = minima.shape[1] // SINGLES
    for tile in range(len(tiles)):
        column = tile % width
        for group in range(len(groups)):
            scores = _scores(tiles, tile, groups, group)
            for i in range(_GROUP):
                at = (group * _GROUP + i) * width + column
                store(minima, at, minimum(scores[i], load(minima, at)))


@kernel
def _mark(tiles: Floats, groups: Floats, limits: Floats, masks: Integers) -> None:
    for tile in range(len(tiles)):
        for group in range(len(groups)):
            scores = _scores(tiles, tile, groups, group)
            for i in range(_GROUP):
                masks[group * _GROUP + i, tile] = at_most(scores[i], limits[group, i])
