"""The index component, and the search for the reference rows nearest to encoded queries."""

import threading
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, TypeVar

import numpy as np

from bknn_dask.arrays import Floats, Integers
from bknn_dask.cores import thread_map
from bknn_dask.model.component import Component
from bknn_dask.model.container import LARGE_BYTES
from bknn_dask.model.metrics import Metric
from bknn_dask.neighbors.in_place import InPlace
from bknn_dask.neighbors.index import Index, Method
from bknn_dask.neighbors.inverted_file import ApproximateIndex, InvertedLists

_CHUNK_VALUES, _CHUNK_QUERIES = 2**18, 4096
"""Values are queries times neighbours. Larger chunks leave the cache, and smaller ones spend more
of their time in Python."""

Built = TypeVar("Built")
BuiltIndex = Index | InPlace | ApproximateIndex


@dataclass(frozen=True, eq=False)
class ExactIndex(Component):
    """A k-d tree or a brute-force search by matrix products, built when it is first used."""

    kind = "exact"
    method: Method | None = field(default=None, compare=False, kw_only=True)
    """The faster of the two, if the fit has tried them. Both find the same neighbours."""

    @property
    def facts(self) -> dict[str, Any]:
        """What the index adds to `Model.describe`."""
        return {"search": "exact", "recall": None}

    def build(self, metric: Metric, features: Floats, m: int) -> BuiltIndex:
        is_large = features.dtype == np.float32 and features.nbytes >= LARGE_BYTES
        points = metric.in_place(features, m) if is_large and self.method == "products" else None
        if points and points.values.dtype == np.float32:
            return points
        coordinates = metric.coordinates(features)
        return Index(coordinates, metric.scales, metric.p, m, self.method, metric.coded)

    def suits(self, metric: Metric, rows: int, m: int) -> bool:
        """Whether a loaded index can serve this metric, this many rows and this m."""
        return True


@dataclass(frozen=True, eq=False)
class InvertedFile(ExactIndex):
    """An approximate index, which proposes candidates that are then ranked exactly."""

    kind = "inverted-file"
    lists: InvertedLists
    recall: float | None = field(default=None, compare=False)
    """The share of true neighbours that it found for held-out training rows."""

    @property
    def facts(self) -> dict[str, Any]:
        return {"search": "approximate", "recall": self.recall}

    def build(self, metric: Metric, features: Floats, m: int) -> BuiltIndex:
        points = metric.in_place(features, m)
        return (
            ApproximateIndex(points, self.lists) if points else super().build(metric, features, m)
        )

    def suits(self, metric: Metric, rows: int, m: int) -> bool:
        return metric.p == 2 and self.lists.is_valid(rows, len(metric.scales), m)


class Search:
    """Finds the `m` rows of `features` nearest to each query. Threads can share one."""

    def __init__(self, metric: Metric, index: ExactIndex, features: Floats, m: int) -> None:
        self.metric, self.m = metric, m
        self.built = once(lambda: index.build(metric, features, m))

    def each_chunk(
        self, queries: Floats, use: Callable[[Integers, Floats, Integers], None], cores: int
    ) -> None:
        """Call `use(positions, distances, rows)` on chunks of queries that lie close together."""
        if not len(queries):
            return
        index, points = self.built(), self.metric.coordinates(queries)

        def search(positions: Integers) -> None:
            norms, rows = index.search(points[positions])
            use(positions, self.metric.distance(norms), rows)

        size = min(max(_CHUNK_VALUES // self.m // 8, 1) * 8, _CHUNK_QUERIES)
        order = index.order(points)
        thread_map(search, np.split(order, range(size, len(order), size)), cores)

    def nearest(self, queries: Floats, cores: int = 1) -> tuple[Floats, Integers]:
        """Return the distances and rows of all queries' neighbours, each (queries, m)."""
        shape = len(queries), self.m
        distances, rows = np.empty(shape), np.empty(shape, np.uint32)

        def keep(positions: Integers, own_distances: Floats, own_rows: Integers) -> None:
            distances[positions], rows[positions] = own_distances, own_rows

        self.each_chunk(np.asarray(queries, float), keep, cores)
        return distances, rows


def once(build: Callable[[], Built]) -> Callable[[], Built]:
    """Return a function that calls `build` at its first use, however many threads ask."""
    lock = threading.Lock()
    built: list[Built] = []

    def get() -> Built:
        with lock:
            if not built:
                built.append(build())
            return built[0]

    return get
