"""The recursion for classes needs no logarithms: it updates each run's weight as a label joins it.

A label of class c joins a run of l labels with the chance (a[c] + count of c) / (strength + l),
where a[c] is the class's pseudo-count and the strength is their sum. After each label all weights
are divided by one number, which keeps them within float64's range.
"""

import numpy as np

from bknn_dask.arrays import Floats, Integers, aligned_empty
from bknn_dask.compiled.elementary import exp
from bknn_dask.compiled.jit import kernel, step
from bknn_dask.compiled.lanes import WIDTH, Lanes, load, splat, store, where_same
from bknn_dask.posterior.hazards import LOG_ZERO, Cuts
from bknn_dask.posterior.recursion import (
    Work,
    gather_boosts,
    gather_shrinks,
    make_work,
    write_posterior,
)

_MOST_LOG_RANGE = 350
"""The factors that depend on a run's length alone may span this much: half of float64's range."""


def k_posterior(codes: Integers, priors: Floats, strengths: Floats, cuts: Cuts) -> Floats:
    """Return P(k) for k = 0..m, for neighbours whose classes are `codes`.

    `priors` has the pseudo-counts, in one row or one for each query, and `strengths` their sums.
    """
    count, m = codes.shape
    out, by_length = np.empty((count, m + 1)), aligned_empty((2, m, WIDTH), float)
    if m / 2 - min(cuts.ends.min(), cuts.reaches.min()) < _MOST_LOG_RANGE:
        recurse, tables = _lengths_apart, (np.exp(cuts.reaches), np.exp(cuts.ends))
    else:
        possible = cuts.reaches > LOG_ZERO
        grows = np.exp(np.diff(cuts.reaches, prepend=0)) * possible
        recurse, tables = _lengths_within, (grows, np.exp(cuts.ends - cuts.reaches) * possible)
    recurse(codes, priors, strengths, *tables, cuts, make_work(m), by_length, out)
    return out


@step
def _gather(codes: Integers, priors: Floats, cuts: Cuts, first: int, work: Work) -> None:
    """Put the labels in lanes, and each one's pseudo-count in `work.beyond`."""
    for lane in range(WIDTH):
        query = min(first + lane, len(codes) - 1)
        own, by_class = codes[query], priors[min(query, len(priors) - 1)]
        for i in range(len(own)):
            work.labels[i, lane], work.beyond[i, lane] = own[i], by_class[own[i]]
    gather_boosts(cuts, first, work.boosts)


@step
def _against_boost(keep: Lanes, cuts: Cuts, work: Work, start: int) -> Lanes:
    """Return the factor for the runs that go on: shrinking them favours the cut, and is safe."""
    return keep * exp(0.0 - load(work.boosts, start)) if len(cuts.boosts) else keep


@step
def _join(work: Work, end: int, label: Lanes, keep: Lanes, count: Lanes) -> tuple[Lanes, Lanes]:
    """Let `label` join the run that reaches `end`; return its class's count and the new weight."""
    count += where_same(load(work.labels, end), label, keep)
    weight = load(work.runs, end) * count
    store(work.runs, end, weight)
    return count, weight


@kernel
def _lengths_apart(
    codes: Integers,
    priors: Floats,
    strengths: Floats,
    reaches: Floats,
    ends: Floats,
    cuts: Cuts,
    work: Work,
    by_length: Floats,
    k_posterior: Floats,
) -> None:
    """Leave out of each weight all that depends on the run's length alone, and look that up.

    That is the hazard's weight, and the product of the 1 / (strength + l). Each of those is
    multiplied by one number, which cancels, so that their product stays under about exp(m / 2).
    """
    y, weights, products, stops = work.labels, work.runs, by_length[0], by_length[1]
    m, last = codes.shape[1], codes.shape[1] - 1
    for first in range(0, len(codes), WIDTH):
        _gather(codes, priors, cuts, first, work)
        if first < len(strengths):
            gather_shrinks(strengths, first, products)
            middle, product = 1.0 / load(products, last // 3), splat(1.0)
            for i in range(m):
                product *= middle * load(products, i)
                store(products, i, product)
                store(stops, i, product * ends[0, i])
        cut = splat(1.0)
        for start in range(last, -1, -1):
            label, prior, longest = load(y, start), load(work.beyond, start), last - start
            keep = _against_boost(1.0 / cut, cuts, work, start)
            store(weights, start, prior)
            count, cut = prior * keep, prior * load(products, 0) * ends[int(start == last), 0]
            other_cut = splat(0.0)  # two sums take turns, so that neither waits for its last term
            for i in range(1, longest - 1, 2):
                count, weight = _join(work, start + i, label, keep, count)
                cut += weight * load(stops, i)
                count, weight = _join(work, start + i + 1, label, keep, count)
                other_cut += weight * load(stops, i + 1)
            if longest and longest % 2 == 0:
                count, weight = _join(work, last - 1, label, keep, count)
                cut += weight * load(stops, longest - 1)
            cut += other_cut
            if longest:  # the run that holds the farthest neighbour has a prior of its own
                count, weight = _join(work, last, label, keep, count)
                cut += weight * load(products, longest) * ends[1, longest]
        for i in range(m):
            store(weights, i, load(weights, i) * load(products, i) * reaches[int(i == last), i])
        write_posterior(weights, cuts, first, k_posterior)


@kernel
def _lengths_within(
    codes: Integers,
    priors: Floats,
    strengths: Floats,
    grows: Floats,
    stops: Floats,
    cuts: Cuts,
    work: Work,
    by_length: Floats,
    k_posterior: Floats,
) -> None:
    """Keep each run's whole weight, which takes half as long again but suits any hazard and any m.

    A run of l labels takes one more with the chance grows[l], or ends with the chance stops[l - 1].
    """
    y, weights, shrinks, factors = work.labels, work.runs, by_length[0], by_length[1]
    m, last = codes.shape[1], codes.shape[1] - 1
    for first in range(0, len(codes), WIDTH):
        _gather(codes, priors, cuts, first, work)
        if first < len(strengths):
            gather_shrinks(strengths, first, shrinks)
            for i in range(m):
                store(factors, i, load(shrinks, i) * grows[0, i])
        cut, total = splat(1.0), splat(1.0)
        for start in range(last, -1, -1):
            label, prior, longest = load(y, start), load(work.beyond, start), last - start
            keep = 1.0 / total
            opened = cut * keep * prior * load(factors, 0)
            keep = _against_boost(keep, cuts, work, start)
            store(weights, start, opened)
            count, total, cut = prior * keep, opened, opened * stops[int(start == last), 0]
            for i in range(1, longest):
                count += where_same(load(y, start + i), label, keep)
                weight = load(weights, start + i) * (count * load(factors, i))
                store(weights, start + i, weight)
                total, cut = total + weight, cut + weight * stops[0, i]
            if longest:
                count += where_same(load(y, last), label, keep)
                weight = load(weights, last) * (count * load(shrinks, longest) * grows[1, longest])
                store(weights, last, weight)
                total, cut = total + weight, cut + weight * stops[1, longest]
        write_posterior(weights, cuts, first, k_posterior)
