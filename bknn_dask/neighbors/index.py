"""The exact index searches by a k-d tree or by matrix products, whichever suits the points."""

from typing import Literal

import numpy as np

from bknn_dask.arrays import Floats, Integers, Mask
from bknn_dask.neighbors.candidates import allocate_candidates, take_roots
from bknn_dask.neighbors.products import build_screen, screen_spans, search_screen
from bknn_dask.neighbors.ties import reachable_rows
from bknn_dask.neighbors.tree import LEAF, Splits, build_tree, halve, home_leaves, search_tree

_PROBES, _SAMPLE, _MANY_AXES = 16, 8192, 64
FEW_AXES = 6  # the tree always wins up to here

Method = Literal["tree", "products"]


class Index:
    """An index finds the `m` nearest of `points` by the p-norm of (point - query) * scales.

    Ties go to the earlier row. Both methods return the same rows and the same distances.
    `coded` is true for the axes that hold the codes of levels.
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
        self._probes = points[np.linspace(0, len(points) - 1, _PROBES).astype(int)]
        self._splits: Splits = []
        self._screen = None
        if p == 2 and (method == "products" or (method is None and self._sample_prunes_poorly())):
            self._screen = build_screen(points, reachable, scales, coded)
        if self._screen is not None:
            return
        ordered, self._splits = halve(points, reachable, scales, coded)
        self._tree = build_tree(points, ordered, scales, coded)
        if p == 2 and method is None and self._prunes_poorly():
            self._screen = build_screen(points, reachable, scales, coded)
        if self._screen is None:
            del self._points  # the tree has them in its own order
        else:
            del self._tree

    @property
    def method(self) -> Method:
        return "tree" if self._screen is None else "products"

    @property
    def cost(self) -> float:
        """A query takes about this many nanoseconds."""
        return self._tree_cost() if self._screen is None else self._products_cost()

    def order(self, queries: Floats) -> Integers:
        """Return an order in which each query is near the one before, which speeds `search`."""
        return np.argsort(home_leaves(self._splits, queries), kind="stable")

    def search(self, queries: Floats) -> tuple[Floats, Integers]:
        """Return the neighbours' distances and rows, each (queries, m), nearest first."""
        queries = np.ascontiguousarray(queries)
        distances, rows = outputs = self._outputs(len(queries))
        if self._screen is None:
            self._scan_tree(queries, *outputs)
        else:
            found = allocate_candidates(self._m)
            search_screen(
                self._screen, self._points, self._scales, self._coded, queries, found, *outputs
            )
        if self._p is None:
            take_roots(distances.ravel())
        elif self._p not in (1, np.inf):
            distances **= 1 / self._p
        return distances, rows

    def _outputs(self, count: int) -> tuple[Floats, Integers]:
        return np.empty((count, self._m)), np.empty((count, self._m), np.uint32)

    def _scan_tree(self, queries: Floats, distances: Floats, rows: Integers) -> Integers:
        space = self._scales, self._p, self._coded
        rounded, found = self._tree.leaves.rounded(queries), allocate_candidates(self._m)
        home = int(home_leaves(self._splits, queries[:1]).sum())
        return search_tree(self._tree, *space, queries, rounded, home, found, distances, rows)

    def _sample_prunes_poorly(self) -> bool:
        """Return whether a tree over a sample of many wide points would scan most of them."""
        count, axes = self._points.shape
        if axes < _MANY_AXES or count < 2 * _SAMPLE:
            return False
        sample, m = self._points[:: count // _SAMPLE], max(self._m * _SAMPLE // count, 2)
        return Index(sample, self._scales, 2, m, "tree", self._coded)._scanned() > len(sample) / 2

    def _prunes_poorly(self) -> bool:
        """Return whether the tree, tried on its own points, does more work than products."""
        count, axes = self._points.shape
        has_choice = axes > FEW_AXES and count >= 16 * self._m
        return has_choice and self._tree_cost() > self._products_cost()

    def _tree_cost(self) -> float:
        return self._scanned() * (0.5 + 0.2 * len(self._scales))

    def _scanned(self) -> float:
        """Return how many points the tree scans for a typical query."""
        # A probe's second search starts from the right radius, as searches in tree order do.
        twice = np.repeat(self._probes, 2, axis=0)
        return float(self._scan_tree(twice, *self._outputs(len(twice)))[1::2].mean()) * LEAF

    def _products_cost(self) -> float:
        count, axes = self._points.shape
        screened = axes + int((screen_spans(self._points, self._coded) - 1).sum())
        return count * (0.5 + 0.025 * screened)


def without_self(distances: Floats, rows: Integers, own: Integers) -> tuple[Floats, Integers]:
    """Drop from each query's neighbours its `own` row, or the farthest if that is not there."""
    itself = rows == own[:, None]
    itself[:, -1] |= ~itself.any(axis=1)  # its duplicates may fill the whole list
    return distances[~itself].reshape(len(own), -1), rows[~itself].reshape(len(own), -1)
