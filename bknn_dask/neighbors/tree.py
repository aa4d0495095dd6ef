"""Exact search in a k-d tree whose nodes have eight children, tested in one vector operation."""

import math
from typing import NamedTuple

import numpy as np

from bknn_dask.arrays import Floats, Integers, Mask, aligned
from bknn_dask.compiled.jit import strict_kernel, strict_step
from bknn_dask.compiled.lanes import WIDTH, at_most, load, lowest_bit, maximum, splat, store
from bknn_dask.neighbors.candidates import (
    Candidates,
    add_axis,
    comes_before,
    distance_to,
    sort_candidates,
)

LEAF = 4 * WIDTH
_LAST_ROW = 2**32 - 1
_RECENT = 8  # queries

Splits = list[tuple[Integers, Floats]]
"""For each level of halving, the axis and the value at which each node was cut."""


class Tree(NamedTuple):
    """Nodes are numbered level by level, leaves last. Empty places hold NaN, which never passes."""

    first_child: Integers  # (inner nodes,)
    boxes: Floats  # (inner nodes, axes, low and high, WIDTH children)
    leaves: Floats  # (leaves, axes, LEAF)
    rows: Integers  # (leaves * LEAF,)


def _blocks(values: Floats, size: int) -> Floats:
    """(n, ...) as (ceil(n / size), size, ...), filled up with NaN."""
    filler = np.full((-len(values) % size, *values.shape[1:]), np.nan)
    return np.concatenate([values, filler]).reshape(-1, size, *values.shape[1:])


def halve(points: Floats, rows: Integers, scales: Floats, coded: Mask) -> tuple[Integers, Splits]:
    """Order `rows` so that each aligned stretch of LEAF * 2^i is a compact box."""
    count, splits = len(rows), []
    size = LEAF
    while size < count:
        size *= 2
    while size > LEAF:
        nodes = np.pad(rows, (0, -count % size), mode="edge").reshape(-1, size)
        sample = points[nodes[:, :: max(1, size // 128)]]
        spreads = sample.std(axis=1)
        if coded is not None:  # codes that differ are all equally far apart
            spreads[:, coded] = np.sqrt((np.diff(sample[:, :, coded], axis=1) != 0).mean(axis=1))
        axes = (spreads * scales).argmax(axis=1)
        keys = points[nodes, axes[:, None]]
        keys.reshape(-1)[count:] = np.inf
        size //= 2
        order = np.argpartition(keys, size, axis=1)
        order[-1] = np.argsort(keys[-1])  # the filler must stay at the very end
        splits.append((axes, keys[np.arange(len(keys)), order[:, size]]))
        rows = np.take_along_axis(nodes, order, axis=1).reshape(-1)[:count]
    return rows, splits


def home_leaves(splits: Splits, queries: Floats) -> Integers:
    """The leaf in which each query falls."""
    node, each = np.zeros(len(queries), np.intp), np.arange(len(queries))
    for axes, values in splits:
        node = 2 * node + (queries[each, axes[node]] >= values[node])
    return node


def build_tree(points: Floats, rows: Integers) -> Tree:
    """The tree over `rows`, in the order that `halve` gave them."""
    leaves = _blocks(points[rows], LEAF)
    low = high = leaves
    levels: list[Floats] = []
    while not levels or len(low) > 1:
        low = _blocks(np.fmin.reduce(low, axis=1), WIDTH)
        high = _blocks(np.fmax.reduce(high, axis=1), WIDTH)
        levels.insert(0, np.stack([low, high], axis=1).transpose(0, 3, 1, 2))
    ends = np.cumsum([len(level) for level in levels])
    children = [
        end + WIDTH * np.arange(len(level)) for end, level in zip(ends, levels, strict=True)
    ]
    return Tree(
        np.concatenate(children),
        aligned(np.concatenate(levels)),
        aligned(leaves.transpose(0, 2, 1)),
        rows.astype(np.uint32),
    )


@strict_step
def _children_within(
    tree: Tree, node: int, query: Floats, scales: Floats, p: float | None, coded: Mask, bound: float
) -> int:
    total = splat(0.0)
    for axis in range(len(scales)):
        at = 2 * (node * len(scales) + axis)
        below, above = load(tree.boxes, at) - query[axis], query[axis] - load(tree.boxes, at + 1)
        total = add_axis(total, maximum(0.0, maximum(below, above)), axis, query, scales, p, coded)
    return at_most(total, bound)


@strict_step
def _points_within(
    tree: Tree,
    leaf: int,
    query: Floats,
    scales: Floats,
    p: float | None,
    coded: Mask,
    bound: float,
    out: Floats,
) -> int:
    a = b = c = d = splat(0.0)
    for axis in range(len(scales)):
        at, x = 4 * (leaf * len(scales) + axis), query[axis]
        a = add_axis(a, load(tree.leaves, at) - x, axis, query, scales, p, coded)
        b = add_axis(b, load(tree.leaves, at + 1) - x, axis, query, scales, p, coded)
        c = add_axis(c, load(tree.leaves, at + 2) - x, axis, query, scales, p, coded)
        d = add_axis(d, load(tree.leaves, at + 3) - x, axis, query, scales, p, coded)
    mask = 0
    for group, total in enumerate((a, b, c, d)):
        store(out, group, total)
        mask |= at_most(total, bound) << (group * WIDTH)
    return mask


@strict_step
def _collect(
    tree: Tree,
    query: Floats,
    scales: Floats,
    p: float | None,
    coded: Mask,
    bound: float,
    m: int,
    found: Candidates,
    queue: Integers,
) -> tuple[int, int]:
    """Gather the points within `bound`, or at least the nearest `m` of them.

    Returns how many were gathered, and how many leaves were scanned.
    """
    inner = len(tree.first_child)
    queue[0], head, end = 0, 0, 1
    while head < end and queue[head] < inner:
        mask = _children_within(tree, queue[head], query, scales, p, coded, bound)
        first = tree.first_child[queue[head]]
        while mask:
            queue[np.uint64(end)] = first + lowest_bit(mask)
            mask &= mask - 1
            end += 1
        head += 1
    count, last_row = 0, _LAST_ROW
    for leaf in queue[head:end]:
        leaf -= inner
        mask = _points_within(tree, leaf, query, scales, p, coded, bound, found.lanes)
        while mask:
            lane = lowest_bit(mask)
            distance, row = found.lanes[np.uint64(lane)], tree.rows[np.uint64(leaf * LEAF + lane)]
            found.distances[np.uint64(count)], found.rows[np.uint64(count)] = distance, row
            count += comes_before(distance, row, bound, last_row)
            mask &= mask - 1
        if count > len(found.rows) - LEAF - 1:
            sort_candidates(count, m, found)
            count, bound, last_row = m, found.distances[m - 1], int(found.rows[m - 1])
    return count, end - head


@strict_kernel
def search_tree(
    tree: Tree,
    points: Floats,
    scales: Floats,
    p: float | None,
    coded: Mask,
    queries: Floats,
    found: Candidates,
    distances: Floats,
    rows: Integers,
) -> int:
    """Fill in each query's nearest rows and reduced distances; return the leaves scanned.

    Each search tries a little more than the radius of the nearest recent query, so it is fastest in
    tree order. If that falls short it tries wider ones, and then one that is sure to do.
    """
    m = rows.shape[1]
    queue = np.empty(len(tree.first_child) + len(tree.leaves), np.int64)
    margin, growth, scanned = 0.2, 0.5, 0
    for t in range(len(queries)):
        query, like, least = queries[t], t - 1, np.inf
        for other in range(max(t - _RECENT, 0), t):
            gap = distance_to(query, queries, other, scales, p, coded, found)
            like, least = (other, gap) if gap < least else (like, least)
        bound = distances[like, m - 1] * (1 + margin) if t else np.inf
        for attempt in range(4):
            count, leaves = _collect(tree, query, scales, p, coded, bound, m, found, queue)
            scanned += leaves
            if count >= m:
                break
            if attempt < 2 and bound > 0:
                bound *= (1.3 * m / (count + 1)) ** growth
            else:
                bound = 0.0
                for row in rows[like]:
                    bound = max(bound, distance_to(query, points, row, scales, p, coded, found))
        margin = min(max(margin * (1.1 if attempt else 0.975), 0.01), 1.0)
        sort_candidates(count, m, found)
        for i in range(m):
            distances[t, i], rows[t, i] = found.distances[i], found.rows[i]
        radius = distances[t, m - 1]
        if 0 < distances[t, m // 2] < radius:  # the bound goes as the count to the power `growth`
            growth += (min(math.log2(radius / distances[t, m // 2]), 1.0) - growth) / 16
    return scanned
