"""Finding the training rows nearest to encoded queries."""

from collections.abc import Callable

import numpy as np

from bknn_dask.arrays import Floats, Integers
from bknn_dask.cores import thread_map
from bknn_dask.model.once import once
from bknn_dask.neighbors.index import Index
from bknn_dask.neighbors.metrics import Metric

_CHUNK_VALUES = 2**17  # queries times neighbours: a chunk's arrays stay in cache


class Search:
    """A metric, and an index of `features` under it that is built at first use.

    Only the rows `among` can be found, if they are given.
    """

    def __init__(
        self, metric: Metric, features: Floats, m: int, among: Integers | None = None
    ) -> None:
        self.metric, self.m, self._among = metric, m, among

        def build() -> Index:
            points = metric.place(features if among is None else features[among])
            return Index(points, metric.scales, metric.p, m, coded=metric.coded)

        self.index = once(build)

    def each_chunk(
        self, queries: Floats, use: Callable[[Integers, Floats, Integers], None], cores: int
    ) -> None:
        """Call `use(places, distances, rows)` on chunks of queries that lie close together."""
        if not len(queries):
            return
        index, points = self.index(), self.metric.place(queries)

        def search(places: Integers) -> None:
            norms, rows = index.search(points[places])
            if self._among is not None:
                rows = self._among[rows].astype(rows.dtype)
            use(places, self.metric.distance(norms), rows)

        size = min(max(_CHUNK_VALUES // self.m // 8, 1) * 8, 2048)
        order = index.order(points)
        thread_map(search, np.split(order, range(size, len(order), size)), cores)
