"""The recursion of `reference.py` for WIDTH queries at once, as steps for a likelihood's kernel.

    for first in range(0, queries, WIDTH):
        gather(labels, rows, first, work.labels)
        for start in range(m - 1, -1, -1):
            ...  # store log M(start, end) in work.runs[end], for every end from start on
            sum_runs(work, cuts, first, start, k_posterior)

A factor that belongs to one label, whatever its run, cancels and may be left out of M.
"""

from typing import NamedTuple

import numpy as np

from bknn_dask.arrays import Floats, Integers, aligned
from bknn_dask.compiled.elementary import exp, log
from bknn_dask.compiled.jit import step
from bknn_dask.compiled.lanes import WIDTH, at_most, load, maximum, splat, store, within
from bknn_dask.posterior.hazards import Cuts

_TAME, _IMPOSSIBLE = 1e4, 1e150


class Work(NamedTuple):
    """Scratch space, each (m, WIDTH)."""

    labels: Floats
    runs: Floats
    beyond: Floats  # log weight of a cut after each neighbour, and of everything past it
    boosts: Floats


def make_work(m: int) -> Work:
    return Work(*aligned(np.zeros((4, m, WIDTH))))


@step
def gather(values: Floats, rows: Integers, first: int, lanes: Floats) -> None:
    """Put the neighbours' `values` in lanes. Lanes past the last query repeat it."""
    for lane in range(WIDTH):
        query = min(first + lane, len(rows) - 1)
        for i in range(rows.shape[1]):
            lanes[i, lane] = values[rows[query, i]]


@step
def gather_boosts(cuts: Cuts, first: int, lanes: Floats) -> None:
    for lane in range(min(WIDTH, len(cuts.boosts) - first)):
        for i in range(len(lanes)):
            lanes[i, lane] = cuts.boosts[first + lane, i]


@step
def gather_shrinks(strengths: Floats, first: int, least: int, lanes: Floats) -> None:
    """Put 1 / (each query's own strength + n) in lanes, for n counting up from `least`."""
    for lane in range(WIDTH):
        lanes[0, lane] = strengths[min(first + lane, len(strengths) - 1)]
    strength = load(lanes, 0)
    for i in range(len(lanes)):
        store(lanes, i, 1.0 / (strength + (least + i)))


@step
def scatter(lanes: Floats, first: int, out: Floats) -> None:
    """Copy (m, WIDTH) values to the columns for k = 1..m of their queries."""
    for lane in range(min(WIDTH, len(out) - first)):
        for i in range(len(lanes)):
            out[first + lane, i + 1] = lanes[i, lane]


@step
def publish(weights: Floats, cuts: Cuts, first: int, k_posterior: Floats) -> None:
    """P(0) = h[0] and P(k) = (1 - h[0]) W(1, k) / B(1)."""
    for lane in range(min(WIDTH, len(k_posterior) - first)):
        total = 0.0
        for i in range(len(weights)):
            total += weights[i, lane]
        outlier = k_posterior[first + lane, 0] = cuts.outlier[first + lane]
        share = (1 - outlier) / total
        for i in range(len(weights)):
            k_posterior[first + lane, i + 1] = weights[i, lane] * share


@step
def sum_runs(work: Work, cuts: Cuts, first: int, start: int, k_posterior: Floats) -> None:
    """Sum the runs that begin at `start` into B(start); at start 0, write the posterior."""
    runs, beyond = work.runs, work.beyond
    last = len(runs) - 1
    if start == last:
        gather_boosts(cuts, first, work.boosts)
        store(beyond, last, 0.0)
    prior = cuts.ends if start else cuts.reaches
    top = load(runs, last) + load(beyond, last) + prior[1, last - start]
    store(runs, last, top)
    for length in range(last - start):
        weight = load(runs, start + length) + load(beyond, start + length) + prior[0, length]
        store(runs, start + length, weight)
        top = maximum(top, weight)
    if start == 0:
        for end in range(last + 1):
            store(runs, end, exp(load(runs, end) - top))
        publish(runs, cuts, first, k_posterior)
        return
    total = splat(0.0)
    for end in range(start, last + 1):
        total += exp(load(runs, end) - top)
    log_b = top + log(total)
    # Only ratios of B matter, so a wild label's huge logarithm is taken out before it swamps the
    # digits of nearer runs. Where the run lengths allow no cut here, B stays impossible.
    wild = log_b * (1.0 - within(log_b, _TAME)) * within(log_b, _IMPOSSIBLE)
    if at_most(abs(wild), 0.0) != 2**WIDTH - 1:
        for end in range(start, last + 1):
            store(beyond, end, load(beyond, end) - wild)
    store(beyond, start - 1, log_b - wild + load(work.boosts, start - 1))
