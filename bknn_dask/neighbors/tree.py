"""This exact search uses a k-d tree with sixteen children a node, tested as one vector."""

import math
from typing import NamedTuple

import numpy as np

from bknn_dask.arrays import Floats, Integers, Mask, aligned, in_blocks
from bknn_dask.compiled.indexing import append_lanes
from bknn_dask.compiled.jit import strict_kernel, strict_step
from bknn_dask.compiled.lanes import SINGLES, WIDTH
from bknn_dask.neighbors.candidates import (
    BATCH,
    Candidates,
    add_batch,
    is_full,
    look_up_rows,
    measure,
    merge,
)
from bknn_dask.neighbors.tree_screen import (
    Leaves,
    box_limit,
    point_limit,
    rounded_leaves,
    screen_boxes,
    screen_leaf,
)

LEAF, _CHILDREN = BATCH, SINGLES
_RECENT = 16  # queries

Splits = list[tuple[Integers, Floats]]
"""Each level of the binary splits has the axis and the value at which each node was cut."""


class Tree(NamedTuple):
    """Nodes are numbered level by level, leaves last. Unused slots hold NaN, which never passes."""

    first_child: Integers  # (inner nodes,)
    boxes: Floats  # (inner nodes, axes, low and high, children), in float32 like `leaves`
    leaves: Leaves
    points: Floats  # in the leaves' order, so that a query's candidates lie together in memory
    rows: Integers  # of `points`
    positions: Integers  # in `points`, of each row


def halve(points: Floats, rows: Integers, scales: Floats, coded: Mask) -> tuple[Integers, Splits]:
    """Order `rows` so that each aligned range of LEAF * 2^i is a compact box."""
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
    """Return the leaf in which each query falls."""
    nodes, queries = np.zeros(len(queries), np.uint32), np.ascontiguousarray(queries, float)
    for axes, values in splits:
        _descend(nodes, axes, values, queries)
    return nodes


@strict_kernel
def _descend(nodes: Integers, axes: Integers, values: Floats, queries: Floats) -> None:
    for t, node in enumerate(nodes):
        nodes[t] = 2 * node + (queries[t, axes[node]] >= values[node])


def build_tree(points: Floats, rows: Integers, scales: Floats, coded: Mask) -> Tree:
    """Return the tree over `rows`, which must be in the order that `halve` gave them."""
    leaves = in_blocks(points[rows], LEAF)
    rounded = rounded_leaves(leaves, scales, coded)
    low, high = rounded.boxes()
    levels: list[Floats] = []
    while not levels or len(low) > 1:
        low, high = in_blocks(low, _CHILDREN), in_blocks(high, _CHILDREN)
        levels.insert(0, np.stack([low, high], axis=1).transpose(0, 3, 1, 2))
        low, high = np.fmin.reduce(low, axis=1), np.fmax.reduce(high, axis=1)
    ends = np.cumsum([len(level) for level in levels])
    children = [
        end + _CHILDREN * np.arange(len(level)) for end, level in zip(ends, levels, strict=True)
    ]
    positions = np.zeros(len(points), np.uint32)
    positions[rows] = np.arange(len(rows))
    return Tree(
        np.concatenate(children),
        aligned(np.concatenate(levels)),
        rounded,
        leaves.reshape(-1, len(scales)),
        rows.astype(np.uint32),
        positions,
    )


@strict_step
def _leaves_within(
    tree: Tree, query: Floats, p: float | None, coded: Mask, bound: float, queue: Integers
) -> tuple[int, int]:
    """Put the leaves that reach within `bound` in `queue`; return where they start and end."""
    queue[0], head, end, limit = 0, 0, 1, box_limit(query, p, bound)
    while head < end and queue[head] < len(tree.first_child):
        mask = screen_boxes(tree.boxes, queue[head], tree.leaves, query, p, coded, limit)
        for lane in range(0, _CHILDREN, WIDTH):
            end = append_lanes(queue, end, tree.first_child[queue[head]] + lane, mask >> lane)
        head += 1
    return head, end


@strict_step
def _collect(
    tree: Tree,
    scales: Floats,
    p: float | None,
    coded: Mask,
    query: Floats,
    rounded: Floats,
    bound: float,
    m: int,
    found: Candidates,
    queue: Integers,
) -> tuple[int, int]:
    """Sort the nearest `m` points to the front of `found`, if that many lie within `bound`.

    Return `m` if so, or else about how many do, and then how many leaves were scanned.
    """
    head, end = _leaves_within(tree, rounded, p, coded, bound, queue)
    kept, count, limit = 0, 0, point_limit(rounded, p, coded, bound)
    for at in range(head, end):
        leaf = queue[np.uint64(at)] - len(tree.first_child)
        passing = screen_leaf(tree.leaves, leaf, rounded, p, coded, limit)
        count = add_batch(leaf, passing, count, found)
        if is_full(count, found) or (at == end - 1 and count >= m):
            measure(kept, count, query, tree.points, scales, p, coded, found)
            look_up_rows(kept, count, tree.rows, found)
            merge(kept, count, m, found)
            kept = count = m
            limit = point_limit(rounded, p, coded, min(bound, found.distances[m - 1]))
    return count - (count == m and found.distances[m - 1] > bound), end - head


@strict_step
def _farthest(
    count: int,
    query: Floats,
    points: Floats,
    scales: Floats,
    p: float | None,
    coded: Mask,
    found: Candidates,
) -> float:
    """Return the greatest reduced distance of the first `count` candidates."""
    measure(0, count, query, points, scales, p, coded, found)
    farthest = 0.0
    for i in range(count):
        farthest = max(farthest, found.distances[i])
    return farthest


@strict_kernel
def search_tree(
    tree: Tree,
    scales: Floats,
    p: float | None,
    coded: Mask,
    queries: Floats,
    rounded_queries: Floats,
    first_home: int,
    found: Candidates,
    distances: Floats,
    rows: Integers,
) -> Integers:
    """Fill in each query's nearest rows and reduced distances; return the leaves that it scanned.

    Each search tries a little more than the radius of the nearest recent query, so it is fastest in
    tree order. If that falls short it tries wider ones, and then one that is sure to do. The first
    query's radius is that of the points around its leaf, `first_home`.
    """
    m = rows.shape[1]
    queue = np.empty(len(tree.first_child) + len(tree.leaves.points) + WIDTH, np.uint32)
    margin, growth, scanned = 0.2, 0.5, np.zeros(len(queries), np.int64)
    for t in range(len(queries)):
        query, like, least, recent = queries[t], t - 1, np.inf, min(t, _RECENT)
        for i in range(recent):
            found.rows[i] = t - 1 - i
        measure(0, recent, query, queries, scales, p, coded, found)
        for i in range(recent):
            gap = found.distances[i]
            like, least = (t - 1 - i, gap) if gap < least else (like, least)
        if t:
            bound = distances[like, m - 1] * (1 + margin)
        else:
            for i in range(m):
                found.rows[i] = min(first_home * LEAF, len(tree.rows) - m) + i
            bound = _farthest(m, query, tree.points, scales, p, coded, found)
        for attempt in range(4):
            count, leaves = _collect(
                tree, scales, p, coded, query, rounded_queries[t], bound, m, found, queue
            )
            scanned[t] += leaves
            if count == m:
                break
            if attempt < 2 and bound > 0:
                bound *= (1.3 * m / (count + 1)) ** growth
            else:
                for i in range(m):
                    found.rows[i] = tree.positions[rows[like, i]]
                bound = _farthest(m, query, tree.points, scales, p, coded, found)
        margin = min(max(margin * (1.1 if attempt else 0.95), 0.01), 1.0)
        for i in range(m):
            distances[t, i], rows[t, i] = found.distances[i], found.rows[i]
        radius = distances[t, m - 1]
        if 0 < distances[t, m // 2] < radius:  # the bound goes as the count to the power `growth`
            growth += (min(math.log2(radius / distances[t, m // 2]), 1.0) - growth) / 16
    return scanned
