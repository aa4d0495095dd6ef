"""This kernel evaluates trees on 512 rows at once. A set of rows is one `Lanes`, a bit for each.

Bit j of byte i stands for row 64 j + i, so that shifts and masks turn sets back into a byte a row.
"""

from typing import NamedTuple

import numpy as np

from bknn_dask.arrays import Floats, Integers, aligned, aligned_empty
from bknn_dask.compiled.indexing import SHORT_TABLE, look_up, look_up_short
from bknn_dask.compiled.jit import strict_kernel, strict_step
from bknn_dask.compiled.lanes import (
    WIDTH,
    bits_and,
    bits_left,
    bits_or,
    bits_right,
    bits_xor,
    load,
    splat,
    store,
)

_BYTES = 8 * WIDTH
_ROWS = 8 * _BYTES
_LOW_BITS = 0x0101010101010101


class FlatTrees(NamedTuple):
    """This holds the arrays of `Trees` for the kernel, with each distinct test listed once."""

    looked_up: Integers
    lookups: Integers
    tests: Integers  # (tests, 3): the lookup, the mask and the threshold
    split_starts: Integers
    split_tests: Integers
    parents: Integers
    leaves: Floats  # and then SHORT_TABLE spare entries
    outputs: Integers


class _Work(NamedTuple):
    """This is the kernel's scratch space. A set that straddled cache lines would be far slower."""

    passing: Floats  # a set for each test
    sets: Floats  # a set for each leaf
    numbers: Floats  # a byte for each row


@strict_step
def _run_tests(
    trees: FlatTrees, bins: Integers, first: int, looked: Integers, passing: Integers
) -> None:
    """Fill `passing` with the set of rows that pass each test."""
    for j in range(len(trees.lookups)):
        own, lookup = bins[trees.looked_up[j], first : first + _ROWS], trees.lookups[j]
        for row in range(len(own)):
            looked[j, row] = lookup[own[row]]
    for test in range(len(trees.tests)):
        byte, out = looked[trees.tests[test, 0]], passing[test]
        mask, threshold = np.uint8(trees.tests[test, 1]), np.uint8(trees.tests[test, 2])
        for i in range(_BYTES):
            bits = np.uint8(0)
            for j in range(8):
                passes = np.uint8(byte[j * _BYTES + i] & mask) > threshold
                bits = np.uint8(bits | passes << j)
            out[i] = bits


@strict_step
def _split(trees: FlatTrees, tree: int, passing: Floats, sets: Floats) -> None:
    """Fill `sets` with the set of rows in each leaf of one tree."""
    start = np.uint64(trees.split_starts[tree])
    store(sets, 0, bits_or(splat(0.0), -1))
    for split in range(start, np.uint64(trees.split_starts[tree + 1])):
        rows = load(sets, trees.parents[split])
        moved = bits_and(rows, load(passing, trees.split_tests[split]))
        store(sets, trees.parents[split], bits_xor(rows, moved))
        store(sets, np.int64(split - start) + 1, moved)


@strict_step
def _number_leaves(sets: Floats, leaves: int, numbers: Floats) -> None:
    """Turn the leaves' sets of rows into a byte for each row, which is the number of its leaf."""
    for j in range(8):
        store(numbers, j, 0.0)
    for digit in range(7, -1, -1):
        if leaves <= 1 << digit:
            continue
        # The leaves that have this binary digit then join those that differ only in it.
        rows = splat(0.0)
        for leaf in range(leaves - (1 << digit)):
            upper = load(sets, leaf + (1 << digit))
            rows = bits_or(rows, upper)
            store(sets, leaf, bits_or(load(sets, leaf), upper))
        leaves = 1 << digit
        for j in range(8):
            digits = bits_and(bits_right(rows, j), _LOW_BITS)
            store(numbers, j, bits_or(bits_left(load(numbers, j), 1), digits))


@strict_step
def _add_leaves(leaves: Floats, count: int, leaf_of: Integers, totals: Floats) -> None:
    """Add to each row's total the value of its leaf, which is among the first `count`."""
    if count <= SHORT_TABLE:
        for group in range(len(totals) // WIDTH):
            store(totals, group, load(totals, group) + look_up_short(leaves, leaf_of, group))
    else:
        for group in range(len(totals) // WIDTH):
            store(totals, group, load(totals, group) + look_up(leaves, leaf_of, group))


@strict_kernel
def _replay(trees: FlatTrees, bins: Integers, work: _Work, scores: Floats) -> None:
    looked = np.zeros((len(trees.lookups), _ROWS), np.uint8)
    passing_bytes, leaf_of = work.passing.view(np.uint8), work.numbers.view(np.uint8)
    for first in range(0, bins.shape[1], _ROWS):
        _run_tests(trees, bins, first, looked, passing_bytes)
        for tree, output in enumerate(trees.outputs):
            start = trees.split_starts[tree]
            count = trees.split_starts[tree + 1] - start + 1
            _split(trees, tree, work.passing, work.sets)
            _number_leaves(work.sets, count, work.numbers)
            totals = scores[output, first : first + _ROWS]
            _add_leaves(trees.leaves[start + tree :], count, leaf_of, totals)


def replay(trees: FlatTrees, bins: Integers, outputs: int) -> Floats:
    """Return the sums of the trees' leaves (outputs, rows) for the rows' `bins` (inputs, rows)."""
    rows, shapes = bins.shape[1], ((len(trees.tests), WIDTH), (256, WIDTH), (_BYTES,))
    scores = aligned(np.zeros((outputs, rows + -rows % WIDTH)))
    _replay(trees, bins, _Work(*(aligned_empty(shape, float) for shape in shapes)), scores)
    return scores[:, :rows]
