"""Settling how a model is to search: by which exact method, or how approximately.

Costs are estimates in nanoseconds, never timings, so that every machine makes the same model.
"""

from dataclasses import replace

import numpy as np

from bknn_dask.arrays import Floats, Integers
from bknn_dask.features.training_set import TrainingSet
from bknn_dask.model.parameters import Parameters
from bknn_dask.model.placing import metric_of
from bknn_dask.model.record import SearchRecord
from bknn_dask.model.search import in_place
from bknn_dask.neighbors.cells import Approximate, Cells
from bknn_dask.neighbors.index import FEW_AXES, Index, without_self
from bknn_dask.settings.model import ModelSettings

_MEASURED_ROWS = 1000
_SLOW, _CLEARLY_FASTER = 500_000, 1.5
_MULTIPLES = np.array([1.25, 1.5, 2, 3, 4, 6, 8, 12])  # of m: the candidates to rank
_FEWEST_ROWS, _PROBE_STEPS = 2000, 30


def settle_search(
    voters: TrainingSet, parameters: Parameters, settings: ModelSettings
) -> tuple[Cells | None, SearchRecord | None, list[str]]:
    """The cells if search is to be approximate, what was found out, and notes."""
    metric, m = metric_of(parameters, voters), parameters.m
    is_asked = settings.search == "approximate"
    axes, count = len(metric.scales), len(voters)

    def kept(reason: str) -> list[str]:
        return [f"Search stays exact, as {reason}."] * is_asked

    if metric.p != 2:
        return None, None, kept(f"approximate search cannot measure {parameters.metric} distance")
    if axes <= FEW_AXES or count < max(_FEWEST_ROWS, 16 * (m + 1)):
        return None, None, kept("it is fast with so few rows or features")
    exact = Index(metric.place(voters.features), metric.scales, 2, m, coded=metric.coded)
    record, cost = SearchRecord(method=exact.method), exact.cost
    del exact
    points = in_place(metric, voters.features, m + 1) if is_asked or cost > _SLOW else None
    if not points:
        return None, record, kept("approximate search takes only numbers of like size, not levels")
    if not is_asked:
        slow = (
            f"Exact search will take about {cost / 1e6:.1f} ms a row on a core. "
            "--search approximate can be many times as fast."
        )
        return None, record, [slow]

    own = np.arange(_MEASURED_ROWS)
    cells, queries = Cells.trained(points), metric.place(voters.features[own].astype(float))
    distances, nearest = without_self(*points.search(queries), own)
    for effort in _efforts(Approximate(points, cells), queries, nearest, settings.recall, cost):
        cells = replace(cells, effort=effort)
        found, _ = without_self(*Approximate(points, cells).search(queries), own)
        shares = (found <= distances[:, -1:]).mean(axis=1)
        if _is_enough(shares, settings.recall):
            return cells, record.model_copy(update={"recall": float(shares.mean())}), []
    return None, record, kept(f"a recall of {settings.recall:g} would not be clearly faster")


def _efforts(
    index: Approximate, queries: Floats, nearest: Integers, recall: float, exact_cost: float
) -> list[Integers]:
    """Probes and candidates that reach `recall` clearly faster than exact search, best first."""
    cells, m = index.cells, nearest.shape[1]
    sizes, axes = np.bincount(cells.cell_of, minlength=len(cells.centres)), cells.centres.shape[1]
    counts = np.ceil(_MULTIPLES * (m + 1)).astype(int)
    costs: dict[tuple[int, int], float] = {}
    for probes in np.unique(np.geomspace(1, len(sizes), _PROBE_STEPS).round().astype(int)).tolist():
        scanned = sizes[index.probed(queries, probes)[1]].sum(axis=1).mean()
        scanning = len(sizes) * (10 + 0.04 * axes) + scanned * (0.5 + 0.006 * axes) + 30 * axes
        by_count = scanning + counts * (100 + 0.3 * axes) + m * axes
        if by_count[0] > min([exact_cost / _CLEARLY_FASTER, *costs.values()]):
            break
        candidates = index.candidates(queries, probes, int(counts[-1]))
        is_true = np.array(list(map(np.isin, candidates, nearest)))
        for count, cost in zip(counts.tolist(), by_count, strict=True):
            shares = is_true[:, :count].sum(axis=1) / m
            if cost < exact_cost / _CLEARLY_FASTER and _is_enough(shares, recall):
                costs[probes, count] = cost
    return [np.array(effort) for effort in sorted(costs, key=costs.__getitem__)]


def _is_enough(shares: Floats, recall: float) -> bool:
    """By a standard error, as the effort is picked on these same rows."""
    return bool(shares.mean() - shares.std() / len(shares) ** 0.5 >= recall)
