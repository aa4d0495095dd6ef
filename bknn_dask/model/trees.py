"""Boosted trees as plain arrays, replayed for many rows at once.

A tree starts as the one leaf 0. Its split number s takes the rows that pass a test out of the leaf
`parents[s]`, into the new leaf s + 1. Every test is on one byte, so the loop over rows vectorises.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np

from bknn_dask.arrays import Floats, Integers, has_form
from bknn_dask.compiled.jit import strict_kernel

HOLE = 255
"""The bin of a missing value."""
_BLOCK = 1024  # rows: their leaves and their bytes stay in cache


@dataclass(frozen=True)
class Trees:
    """Input i reads `columns[i]`, through a table if it has one, and is binned by its edges.

    A test's byte is `lookups[j, bin]` for the input `looked_up[j]`, and the test is
    `byte & mask > threshold`. So it can send holes either way, or pick out any set of levels.
    """

    columns: Integers  # (inputs,)
    table_starts: Integers  # (inputs + 1,)
    tables: Floats  # the values of a hole, of an unseen level, and of each level
    edge_starts: Integers  # (inputs + 1,)
    edges: Floats
    looked_up: Integers  # (lookups,)
    lookups: Integers  # (lookups, 256)
    split_starts: Integers  # (trees + 1,)
    split_lookups: Integers  # (splits,)
    tests: Integers  # (splits, 3): the parent, the mask and the threshold
    leaves: Floats  # (splits + trees,)
    outputs: Integers  # (trees,): the score that each tree adds to
    origin: Floats  # (scores,)

    def at(self, features: Floats) -> Floats:
        """(rows, scores)."""
        bins = np.empty((len(self.columns), len(features)), np.uint8)
        spans = zip(pairwise(self.table_starts), pairwise(self.edge_starts), strict=True)
        for i, (table, edges) in enumerate(spans):
            values = through_table(features[:, self.columns[i]], self.tables[slice(*table)])
            bins[i] = np.where(
                np.isnan(values), HOLE, self.edges[slice(*edges)].searchsorted(values)
            )
        scores = np.zeros((len(self.origin), len(features)))
        splits = self.split_starts, self.split_lookups, self.tests
        _replay(bins, self.looked_up, self.lookups, *splits, self.leaves, self.outputs, scores)
        return scores.T + self.origin

    def is_sound(self, columns: int, scores: int) -> bool:
        """Whether the kernel, which checks no bounds, stays within these arrays."""
        inputs, lookups, trees = self.columns.size, self.looked_up.size, self.outputs.size
        splits = self.split_lookups.size
        return bool(
            _are_places(self.columns, columns)
            and _are_places(self.looked_up, inputs)
            and _are_places(self.split_lookups, lookups)
            and _are_places(self.outputs, scores)
            and _are_starts(self.table_starts, inputs, self.tables.size, self.tables.size)
            and _are_starts(self.edge_starts, inputs, self.edges.size, HOLE - 1)
            and _are_starts(self.split_starts, trees, splits, 255)
            and has_form(self.lookups, np.uint8, lookups, 256)
            and has_form(self.tests, np.uint8, splits, 3)
            and has_form(self.leaves, np.float64, splits + trees)
            and has_form(self.origin, np.float64, scores)
            and all(has_form(each, np.float64, each.size) for each in (self.tables, self.edges))
            and max(np.abs(self.leaves).max(initial=0), np.abs(self.origin).max()) < 1e70
        )


def through_table(codes: Floats, table: Floats) -> Floats:
    if not len(table):
        return codes
    return table.take(
        np.nan_to_num(codes, nan=-2).clip(-2, len(table)).astype(int) + 2, mode="clip"
    )


def _are_places(places: Integers, count: int) -> bool:
    return has_form(places, np.int32, places.size) and bool(
        ((places >= 0) & (places < count)).all()
    )


def _are_starts(starts: Integers, count: int, total: int, longest: int) -> bool:
    if not has_form(starts, np.int32, count + 1):
        return False
    lengths = np.diff(starts.astype(np.int64))
    return bool(
        starts[0] == 0 and starts[-1] == total and ((lengths >= 0) & (lengths <= longest)).all()
    )


@strict_kernel
def _replay(
    bins: Integers,
    looked_up: Integers,
    lookups: Integers,
    split_starts: Integers,
    split_lookups: Integers,
    tests: Integers,
    leaves: Floats,
    outputs: Integers,
    scores: Floats,
) -> None:
    tested, leaf = np.empty((len(lookups), _BLOCK), np.uint8), np.empty(_BLOCK, np.uint8)
    for first in range(0, bins.shape[1], _BLOCK):
        count = min(_BLOCK, bins.shape[1] - first)
        for j in range(len(lookups)):
            own, lookup, byte = bins[looked_up[j], first:], lookups[j], tested[j]
            for row in range(count):
                byte[row] = lookup[own[row]]
        for tree in range(len(outputs)):
            start = split_starts[tree]
            for row in range(count):
                leaf[row] = 0
            for split in range(start, split_starts[tree + 1]):
                byte, new = tested[split_lookups[split]], np.uint8(split - start + 1)
                parent, mask, threshold = tests[split, 0], tests[split, 1], tests[split, 2]
                for row in range(count):
                    passes = (leaf[row] == parent) & (np.uint8(byte[row] & mask) > threshold)
                    leaf[row] = new if passes else leaf[row]
            values, total = leaves[start + tree :], scores[outputs[tree], first:]
            for row in range(count):
                total[row] += values[leaf[row]]
