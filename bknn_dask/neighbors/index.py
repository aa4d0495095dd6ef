"""The neighbour index: exact search by whichever method suits the points."""

from typing import Literal

import numpy as np

from bknn_dask.arrays import Floats, Integers, Mask
from bknn_dask.neighbors.candidates import make_room
from bknn_dask.neighbors.leaves import LEAF
from bknn_dask.neighbors.products import build_screen, screen_spans, search_screen
from bknn_dask.neighbors.ties import reachable_rows
from bknn_dask.neighbors.tree import Splits, build_tree, halve, home_leaves, search_tree

_PROBES, _SAMPLE, _MANY_AXES = 16, 8192, 64
FEW_AXES = 6  # the tree always wins up to here

Method = Literal["tree", "products"]


class Index:
    """Finds the `m` nearest of `points` (n, axes) by the p-norm of (point - query) * scales.

    Ties go to the earlier row. Both methods return the same rows and the same distances.
    `coded` marks the axes that hold the codes of levels.
    """

    def __init__(
        self,
        points: Floats,
        scales: Floats,
        p: float,
        m: int,
        method: Method | None = None,
        coded: Mask = None,
    ) -> None:
        self._points = points = np.ascontiguousarray(points, float)
        self._scales, self._m = scales, m
        self._p = None if p == 2 else float(p)
        self._coded = coded = coded if coded is not None and coded.any() else None
        reachable = reachable_rows(points, m)
        self._splits: Splits = []
        self._screen = None
        if p == 2 and (method == "products" or (method is None and self._is_hopeless())):
            self._screen = build_screen(points, reachable, scales, coded)
        if self._screen is not None:
            return
        ordered, self._splits = halve(points, reachable, scales, coded)
        self._tree = build_tree(points, ordered, scales, coded)
        if p == 2 and method is None and self._prunes_poorly():
            self._screen = build_screen(points, reachable, scales, coded)
        if self._screen is not None:
            del self._tree

    @property
    def method(self) -> Method:
        return "tree" if self._screen is None else "products"

    @property
    def cost(self) -> float:
        """About how many nanoseconds a query takes."""
        return self._tree_cost() if self._screen is None else self._products_cost()

    def order(self, queries: Floats) -> Integers:
        """An order of `queries` in which each is close to the one before, as `search` prefers."""
        return np.argsort(home_leaves(self._splits, queries), kind="stable")

    def search(self, queries: Floats) -> tuple[Floats, Integers]:
        """Distances and rows, each (queries, m), nearest first."""
        queries = np.ascontiguousarray(queries)
        distances, rows = outputs = self._outputs(len(queries))
        if self._screen is None:
            self._scan_tree(queries, *outputs)
        else:
            room = make_room(self._m)
            search_screen(
                self._screen, self._points, self._scales, self._coded, queries, room, *outputs
            )
        if self._p not in (1, np.inf):
            distances **= 1 / (self._p or 2)
        return distances, rows

    def _outputs(self, count: int) -> tuple[Floats, Integers]:
        return np.empty((count, self._m)), np.empty((count, self._m), np.uint32)

    def _scan_tree(self, queries: Floats, distances: Floats, rows: Integers) -> int:
        space = self._points, self._scales, self._p, self._coded
        rough, room = self._tree.leaves.rough(queries), make_room(self._m)
        return search_tree(self._tree, *space, queries, rough, room, distances, rows)

    def _is_hopeless(self) -> bool:
        """Whether a tree over a sample of many wide points scans most of them for each query."""
        count, axes = self._points.shape
        if axes < _MANY_AXES or count < 2 * _SAMPLE:
            return False
        sample, m = self._points[:: count // _SAMPLE], max(self._m * _SAMPLE // count, 2)
        return Index(sample, self._scales, 2, m, "tree", self._coded)._scanned() > len(sample) / 2

    def _prunes_poorly(self) -> bool:
        """Whether the tree, tried on a few of its own points, does more work than a product."""
        count, axes = self._points.shape
        has_choice = axes > FEW_AXES and count >= 16 * self._m
        return has_choice and self._tree_cost() > self._products_cost()

    def _tree_cost(self) -> float:
        return self._scanned() * (0.5 + 0.2 * len(self._scales))

    def _scanned(self) -> float:
        """The points that the tree measures for a query."""
        probes = self._points[np.linspace(0, len(self._points) - 1, _PROBES).astype(int)]
        # A probe's second search starts from the right radius, as searches in tree order do.
        once, twice = (
            self._scan_tree(np.repeat(probes, times, axis=0), *self._outputs(times * _PROBES))
            for times in (1, 2)
        )
        return (twice - once) * LEAF / _PROBES

    def _products_cost(self) -> float:
        count, axes = self._points.shape
        screened = axes + int((screen_spans(self._points, self._coded) - 1).sum())
        return count * (0.5 + 0.025 * screened)


def without_self(distances: Floats, rows: Integers, own: Integers) -> tuple[Floats, Integers]:
    """The neighbours of the points `own` less one: the point itself, or else the farthest."""
    itself = rows == own[:, None]
    itself[:, -1] |= ~itself.any(axis=1)  # its copies may have taken every place
    return distances[~itself].reshape(len(own), -1), rows[~itself].reshape(len(own), -1)
