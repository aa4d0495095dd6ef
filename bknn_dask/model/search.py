"""Finding the training rows nearest to encoded queries."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Self

import numpy as np

from bknn_dask.arrays import Floats, Integers
from bknn_dask.cores import thread_map
from bknn_dask.model.container import LARGE_BYTES
from bknn_dask.model.once import once
from bknn_dask.neighbors.cells import Approximate, Cells
from bknn_dask.neighbors.in_place import InPlace
from bknn_dask.neighbors.index import Index, Method
from bknn_dask.neighbors.metrics import Metric

_CHUNK_VALUES = 2**17  # queries times neighbours: a chunk's arrays stay in cache


@dataclass(frozen=True, eq=False)
class Search:
    """A metric, and an index of `features` under it that is built at first use."""

    metric: Metric
    features: Floats
    m: int
    among: Integers | None = None  # the only rows that can be found
    method: Method | None = None  # if a trial has settled it
    cells: Cells | None = None
    index: Callable[[], Index | InPlace | Approximate] = field(init=False)

    def __post_init__(self) -> None:
        parts = self.metric, self.features, self.m, self.among, self.method, self.cells
        object.__setattr__(self, "index", once(partial(_index, *parts)))

    def exact(self, m: int, features: Floats | None = None) -> Self:
        """For another number of neighbours, or among other rows."""
        features = self.features if features is None else features
        return replace(self, features=features, m=m, cells=None)

    def each_chunk(
        self, queries: Floats, use: Callable[[Integers, Floats, Integers], None], cores: int
    ) -> None:
        """Call `use(places, distances, rows)` on chunks of queries that lie close together."""
        if not len(queries):
            return
        index, points = self.index(), self.metric.place(queries)

        def search(places: Integers) -> None:
            norms, rows = index.search(points[places])
            if self.among is not None:
                rows = self.among[rows].astype(rows.dtype)
            use(places, self.metric.distance(norms), rows)

        size = min(max(_CHUNK_VALUES // self.m // 8, 1) * 8, 2048)
        order = index.order(points)
        thread_map(search, np.split(order, range(size, len(order), size)), cores)


def in_place(metric: Metric, features: Floats, m: int) -> InPlace | None:
    """An exact index that holds no copy of `features`, where the metric allows that."""
    if metric.p != 2 or (metric.coded is not None and metric.coded.any()):
        return None
    values = metric.vectors(features) if metric.directions else metric.place(features)
    return InPlace.of(np.ascontiguousarray(values), metric.directions, metric.scales, m)


def _index(
    metric: Metric,
    features: Floats,
    m: int,
    among: Integers | None,
    method: Method | None,
    cells: Cells | None,
) -> Index | InPlace | Approximate:
    features = features if among is None else features[among]
    if cells and (points := in_place(metric, features, m)):
        return Approximate(points, cells)
    is_large = features.dtype == np.float32 and features.nbytes >= LARGE_BYTES
    points = in_place(metric, features, m) if is_large and method == "products" else None
    if points and points.values.dtype == np.float32:
        return points
    return Index(metric.place(features), metric.scales, metric.p, m, method, metric.coded)
