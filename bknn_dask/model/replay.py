"""This kernel evaluates trees on 512 rows at once. A set of rows is one `Lanes`, a bit for each.

Bit j of byte i stands for row 64 j + i, so that shifts and masks turn sets back into a byte a row.

A leaf's value costs each row a read from a table. But many trees are small, and rows that are
scored together lie close together and reach few leaves. So several trees share one read: the digits
of a row's byte number its leaf in each of them, and the table holds the sums of those leaves.
"""

from typing import NamedTuple

import numpy as np

from bknn_dask.arrays import Floats, Integers, aligned, aligned_empty
from bknn_dask.compiled.indexing import SHORT_TABLE, look_up, look_up_short
from bknn_dask.compiled.jit import strict_kernel, strict_step
from bknn_dask.compiled.lanes import (
    WIDTH,
    any_bit,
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
_DIGITS = 8  # in a byte


class FlatTrees(NamedTuple):
    """This holds the arrays of `Trees` for the kernel, with each distinct test listed once."""

    looked_up: Integers
    lookups: Integers
    tests: Integers  # (tests, 3): the lookup, the mask and the threshold
    split_starts: Integers
    split_tests: Integers
    parents: Integers
    leaves: Floats  # from `exactly_summable`
    tree_order: Integers  # by output
    output_starts: Integers  # in `tree_order`


class _Work(NamedTuple):
    """This is the kernel's scratch space. A set that straddled cache lines would be far slower."""

    passing: Floats  # a set for each test
    sets: Floats  # a set for each leaf of one tree
    reached: Integers  # the leaves whose sets are not empty
    digits: Floats  # a set for each binary digit of the rows' bytes, and then those bytes
    sums: Floats  # by byte


def exactly_summable(leaves: Floats, starts: Integers) -> Floats:
    """Round the leaves of the trees that begin at `starts`, so that no sum of them is rounded.

    Which trees share a table depends on the other rows, and a row's score must not. Each leaf
    moves by no more than the last three bits of the largest score that the trees could give.
    """
    largest = np.maximum.reduceat(np.abs(leaves), starts).sum()
    exponent = np.frexp(largest)[1] - 51
    return np.ldexp(np.ldexp(leaves, -exponent).round(), exponent)


@strict_step
def _run_tests(
    trees: FlatTrees, bins: Integers, first: int, looked: Integers, passing: Integers
) -> None:
    """Fill `passing` with the set of rows that pass each test."""
    for j in range(len(trees.lookups)):
        own, lookup = bins[trees.looked_up[j], first : first + _ROWS], trees.lookups[j]
        for row in range(len(own)):
            looked[j, row] = lookup[own[row]]
        for row in range(len(own), _ROWS):  # copies of the first row reach no further leaf
            looked[j, row] = looked[j, 0]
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
def _split(trees: FlatTrees, tree: int, work: _Work) -> int:
    """Fill in the set of rows in each leaf of one tree, and list the leaves that have any.

    Return how many those are.
    """
    start, stop = trees.split_starts[tree], trees.split_starts[tree + 1]
    tests, parents = trees.split_tests[start:stop], trees.parents[start:stop]
    store(work.sets, 0, bits_or(splat(0.0), -1))
    for split in range(len(tests)):
        rows = load(work.sets, parents[split])
        moved = bits_and(rows, load(work.passing, tests[split]))
        store(work.sets, parents[split], bits_xor(rows, moved))
        store(work.sets, split + 1, moved)
    count = 0
    for leaf in range(len(tests) + 1):
        work.reached[np.uint64(count)] = leaf
        count += any_bit(load(work.sets, leaf))
    return count


@strict_step
def _add_digits(work: _Work, leaves: int, used: int, digits: int) -> None:
    """Put the place of each row's leaf in `reached` in the `digits` that follow those `used`."""
    for digit in range(digits - 1, -1, -1):
        # The leaves that have this binary digit then join those that differ only in it.
        rows, lower, upper = splat(0.0), work.reached, work.reached[1 << digit :]
        for i in range(leaves - (1 << digit)):
            own = load(work.sets, upper[i])
            rows = bits_or(rows, own)
            store(work.sets, lower[i], bits_or(load(work.sets, lower[i]), own))
        leaves = 1 << digit
        store(work.digits, used + digit, rows)


@strict_step
def _add_sums(work: _Work, values: Floats, leaves: int, used: int) -> None:
    """Extend the table of sums by the difference of each reached leaf's value from the first's."""
    for leaf in range(1, leaves):
        gain, sums = values[work.reached[leaf]] - values[work.reached[0]], work.sums[leaf << used :]
        if 1 << used < WIDTH:
            for i in range(1 << used):
                sums[i] = work.sums[i] + gain
        for group in range((1 << used) // WIDTH):
            store(sums, group, load(work.sums, group) + gain)


@strict_step
def _swap_bits(sets: Floats, low: int, step: int, mask: int) -> None:
    """Swap the bits under `mask` in set `low` + `step` with those `step` higher in set `low`."""
    a, b = load(sets, low), load(sets, low + step)
    differing = bits_and(bits_xor(bits_right(a, step), b), mask)
    store(sets, low, bits_xor(a, bits_left(differing, step)))
    store(sets, low + step, bits_xor(b, differing))


@strict_step
def _add_to_totals(work: _Work, used: int, codes: Integers, totals: Floats) -> None:
    """Turn the digits' sets into a byte for each row, and add its entry of `sums` to its total."""
    for digit in range(used, _DIGITS):
        store(work.digits, digit, 0.0)
    for i in range(4):  # these three loops transpose 8 by 8 bits
        _swap_bits(work.digits, i, 4, 0x0F0F0F0F0F0F0F0F)
    for i in range(4):
        _swap_bits(work.digits, i + (i & 2), 2, 0x3333333333333333)
    for i in range(4):
        _swap_bits(work.digits, 2 * i, 1, 0x5555555555555555)
    if 1 << used <= SHORT_TABLE:
        for group in range(len(totals) // WIDTH):
            store(totals, group, load(totals, group) + look_up_short(work.sums, codes, group))
    else:
        for group in range(len(totals) // WIDTH):
            store(totals, group, load(totals, group) + look_up(work.sums, codes, group))


@strict_step
def _add_trees(
    trees: FlatTrees, chosen: Integers, work: _Work, codes: Integers, totals: Floats
) -> None:
    """Add the `chosen` trees to the rows' `totals`, as many at a time as a byte can number."""
    used, shared = 0, 0.0
    for i in range(len(chosen)):
        values = trees.leaves[trees.split_starts[chosen[i]] + chosen[i] :]
        leaves, digits = _split(trees, chosen[i], work), 0
        for digit in range(_DIGITS):
            digits += leaves > 1 << digit
        if used + digits > _DIGITS:
            _add_to_totals(work, used, codes, totals)
            used = 0
        _add_digits(work, leaves, used, digits)
        _add_sums(work, values, leaves, used)
        used, shared = used + digits, shared + values[work.reached[0]]
    _add_to_totals(work, used, codes, totals)
    for row in range(len(totals)):
        totals[row] += shared


@strict_kernel
def _replay(trees: FlatTrees, bins: Integers, work: _Work, scores: Floats) -> None:
    looked = np.zeros((len(trees.lookups), _ROWS), np.uint8)
    passing_bytes, codes = work.passing.view(np.uint8), work.digits.view(np.uint8)
    for first in range(0, bins.shape[1], _ROWS):
        _run_tests(trees, bins, first, looked, passing_bytes)
        for output in range(len(scores)):
            own = trees.tree_order[trees.output_starts[output] : trees.output_starts[output + 1]]
            _add_trees(trees, own, work, codes, scores[output, first : first + _ROWS])


def replay(trees: FlatTrees, bins: Integers, outputs: int) -> Floats:
    """Return the sums of the trees' leaves (outputs, rows) for the rows' `bins` (inputs, rows)."""
    rows, tests = bins.shape[1], len(trees.tests)
    work = _Work(
        passing=aligned_empty((tests, WIDTH), float),
        sets=aligned_empty((2**_DIGITS, WIDTH), float),
        reached=np.empty(2**_DIGITS, np.uint32),
        digits=aligned_empty((_DIGITS * WIDTH,), float),
        sums=aligned(np.zeros(2**_DIGITS)),
    )
    scores = aligned(np.zeros((outputs, rows + -rows % WIDTH)))
    _replay(trees, bins, work, scores)
    return scores[:, :rows]
