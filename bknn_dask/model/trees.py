"""This module holds boosted trees as plain arrays, so that scoring needs no tree library.

A tree starts as the one leaf 0. Its split number s takes the rows that pass a test out of the leaf
`parents[s]`, into the new leaf s + 1. Every test is on one byte.
"""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise
from typing import Self

import numpy as np

from bknn_dask.arrays import Floats, Integers, has_form
from bknn_dask.compiled.jit import strict_kernel
from bknn_dask.features.recoding import Recoding
from bknn_dask.model.replay import FlatTrees, exactly_summable, replay

MISSING_BIN = 255


@dataclass(frozen=True)
class Trees:
    """This is an ensemble of trees, whose inputs are columns binned to one byte each.

    Input i reads `columns[i]`, through a table if it has one, and is binned by its edges. A test's
    byte is `lookups[j, bin]` for the input `looked_up[j]`, and the test is `byte & mask >
    threshold`. So it can send missing values either way, or pick out any set of levels.
    """

    columns: Integers  # (inputs,)
    table_starts: Integers  # (inputs + 1,)
    tables: Floats  # what a missing value, an unseen level and then each level is read as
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
        """Return the ensemble's scores, as (rows, scores)."""
        inputs = self.columns, self.table_starts, self.tables, self.edge_starts, self.edges
        bins = _binned(np.ascontiguousarray(features, float), *inputs)
        return replay(self._flat, bins, len(self.origin)).T + self.origin

    def recoded(self, recoding: Recoding) -> Self:
        """Return the same trees for other codes. A new level is read as an unseen one."""
        tables = [self.tables[start:stop] for start, stop in pairwise(self.table_starts)]
        for i, column in enumerate(self.columns.tolist()):
            if column in recoding.sources:
                tables[i] = through_table(np.r_[np.nan, -1, recoding.sources[column]], tables[i])
        starts = np.cumsum([0, *map(len, tables)], dtype=np.int32)
        return replace(self, table_starts=starts, tables=np.concatenate([np.empty(0), *tables]))

    @cached_property
    def _flat(self) -> FlatTrees:
        parents, masks, thresholds = self.tests.T.copy()
        shape = len(self.lookups) + 1, 256, 256
        keys = np.ravel_multi_index((self.split_lookups, masks, thresholds), shape)
        distinct, which = np.unique(keys, return_inverse=True)
        order = np.argsort(self.outputs, kind="stable")
        return FlatTrees(
            self.looked_up,
            self.lookups,
            np.column_stack(np.unravel_index(distinct, shape)),
            self.split_starts,
            which.astype(np.uint32),
            parents,
            exactly_summable(self.leaves, self.split_starts[:-1] + np.arange(len(order))),
            order,
            np.searchsorted(self.outputs[order], np.arange(len(self.origin) + 1)),
        )

    def is_valid(self, columns: int, scores: int) -> bool:
        """Return whether the kernel, which checks no bounds, stays within these arrays."""
        inputs, lookups, trees = self.columns.size, self.looked_up.size, self.outputs.size
        splits = self.split_lookups.size
        return bool(
            _are_indices(self.columns, columns)
            and _are_indices(self.looked_up, inputs)
            and _are_indices(self.split_lookups, lookups)
            and _are_indices(self.outputs, scores)
            and _are_starts(self.table_starts, inputs, self.tables.size, self.tables.size)
            and _are_starts(self.edge_starts, inputs, self.edges.size, MISSING_BIN - 1)
            and _are_starts(self.split_starts, trees, splits, 255)
            and has_form(self.lookups, np.uint8, lookups, 256)
            and has_form(self.tests, np.uint8, splits, 3)
            and (self.tests[:, 0] <= _numbers_in_trees(self.split_starts)).all()
            and has_form(self.leaves, np.float64, splits + trees)
            and has_form(self.origin, np.float64, scores)
            and has_form(self.edges, np.float64, self.edges.size)
            and (self.tables.dtype, self.tables.ndim) == (np.float64, 1)  # NaN is a missing value
            and max(np.abs(self.leaves).max(initial=0), np.abs(self.origin).max()) < 1e70
        )


@strict_kernel
def _binned(
    features: Floats,
    columns: Integers,
    table_starts: Integers,
    tables: Floats,
    edge_starts: Integers,
    all_edges: Floats,
) -> Integers:
    """Return (inputs, rows) bins: how many edges lie under each value, read `through_table`."""
    bins = np.empty((len(columns), len(features)), np.uint8)
    values, firsts = np.empty(len(features)), np.empty(len(features), np.uint64)
    for i, column in enumerate(columns):
        table = tables[table_starts[i] : table_starts[i + 1]]
        edges = all_edges[edge_starts[i] : edge_starts[i + 1]]
        for row in range(len(values)):
            value = features[row, column]
            if len(table):
                entry = 0 if np.isnan(value) else int(min(max(value, -2), len(table))) + 2
                value = table[min(entry, len(table) - 1)]
            values[row], firsts[row] = value, 0
        # All rows take each step of the binary search together, so none waits for its last one.
        count = len(edges)
        while count:
            half = np.uint64((count + 1) // 2)
            ahead, count = edges[half - np.uint64(1) :], count // 2
            for row in range(len(values)):
                firsts[row] += half * np.uint64(ahead[firsts[row]] < values[row])
        for row in range(len(values)):
            bins[i, row] = MISSING_BIN if np.isnan(values[row]) else firsts[row]
    return bins


def through_table(codes: Floats, table: Floats) -> Floats:
    """Return each level code's entry in `table`, or the values themselves if it is empty."""
    if not len(table):
        return codes
    entries = np.nan_to_num(codes, nan=-2).clip(-2, len(table)).astype(int) + 2
    return table.take(entries, mode="clip")


def _numbers_in_trees(starts: Integers) -> Integers:
    return np.arange(starts[-1]) - np.repeat(starts[:-1], np.diff(starts))


def _are_indices(indices: Integers, count: int) -> bool:
    is_int32 = has_form(indices, np.int32, indices.size)
    return is_int32 and not ((indices < 0) | (indices >= count)).any()


def _are_starts(starts: Integers, count: int, total: int, longest: int) -> bool:
    if not has_form(starts, np.int32, count + 1):
        return False
    lengths = np.diff(starts.astype(np.int64))
    return bool(
        starts[0] == 0 and starts[-1] == total and ((lengths >= 0) & (lengths <= longest)).all()
    )
