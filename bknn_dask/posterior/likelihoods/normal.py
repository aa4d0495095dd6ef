"""`normal`: variance ~ InverseGamma(shape, scale), and a mean ~ Normal(mean, variance / kappa)."""

from functools import cache
from typing import NamedTuple

import numpy as np

from bknn_dask.arrays import Floats, Integers, aligned
from bknn_dask.compiled.elementary import LOG2_E, begin_log2, end_log2, log2
from bknn_dask.compiled.jit import kernel, step
from bknn_dask.compiled.lanes import WIDTH, Lanes, load, root, splat, store
from bknn_dask.posterior.hazards import Cuts
from bknn_dask.posterior.likelihood import (
    ANY,
    POSITIVE,
    STRENGTH,
    Family,
    Infer,
    Neighbors,
    Prior,
    Range,
    Sample,
)
from bknn_dask.posterior.mixture import Mixture
from bknn_dask.posterior.recursion import (
    Work,
    begin_sums,
    gather,
    gather_shrinks,
    make_work,
    scatter,
    sum_weights,
    weigh,
)
from bknn_dask.posterior.shapes import StudentT, log_gamma


class _Lengths(NamedTuple):
    """For runs of 0..m labels. The last two are (m + 1, WIDTH), as they depend on kappa."""

    shapes: Floats
    log_gammas: Floats
    gains: Floats  # 1 / (kappa + length)
    constants: Floats
    exponents: Floats


@step
def _join(mean: Lanes, scale: Lanes, label: Lanes, gain: Lanes) -> tuple[Lanes, Lanes]:
    """A run's mean and scale once `label` has joined it, by Welford's update."""
    moved = mean + (label - mean) * gain
    return moved, scale + (label - mean) * (label - moved)


@step
def _weigh_run(
    work: Work, lengths: _Lengths, start: int, i: int, prior: float, top: Lanes
) -> Lanes:
    log_scale = end_log2(load(lengths.exponents, i), load(work.runs, start + i))
    run = load(lengths.constants, i + 1) + prior * LOG2_E - lengths.shapes[i + 1] * log_scale
    return weigh(work, start + i, run, top)


@step
def _weigh_runs(work: Work, lengths: _Lengths, prior: Floats, start: int) -> Lanes:
    """log2 M = constants[length] - shapes[length] log2(scale). Returns the largest weight."""
    last, exponents = len(work.labels) - 1, lengths.exponents
    mean, scale = _join(splat(0.0), splat(1.0), load(work.labels, start), load(lengths.gains, 1))
    for i in range(last + 1 - start):
        exponent, s = begin_log2(scale)
        store(exponents, i, exponent)
        store(work.runs, start + i, s)
        label = load(work.labels, min(start + i + 1, last))
        mean, scale = _join(mean, scale, label, load(lengths.gains, min(i + 2, last + 1)))
    top = splat(-np.inf)
    for i in range(last - start):
        top = _weigh_run(work, lengths, start, i, prior[0, i], top)
    return _weigh_run(work, lengths, start, last - start, prior[1, last - start], top)


@kernel
def _recurse(
    labels: Floats,
    rows: Integers,
    kappas: Floats,
    lengths: _Lengths,
    cuts: Cuts,
    work: Work,
    means: Floats,
    widths: Floats,
    k_posterior: Floats,
) -> None:
    m, gains = rows.shape[1], lengths.gains
    for first in range(0, len(rows), WIDTH):
        gather(labels, rows, first, work.labels)
        if first < len(kappas):
            gather_shrinks(kappas, first, 0, gains)
            for n in range(m + 1):
                shrunk = load(gains, n) / load(gains, 0)
                store(lengths.constants, n, lengths.log_gammas[n] * LOG2_E + 0.5 * log2(shrunk))
        begin_sums(work, cuts, first)
        for start in range(m - 1, -1, -1):
            top = _weigh_runs(work, lengths, cuts.ends if start else cuts.reaches, start)
            sum_weights(work, cuts, first, start, top, k_posterior)
        mean, scale = splat(0.0), splat(1.0)
        for n in range(1, m + 1):
            mean, scale = _join(mean, scale, load(work.labels, n - 1), load(gains, n))
            store(work.labels, n - 1, mean)
            store(work.runs, n - 1, root(scale * (1 + load(gains, n)) * (0.5 / lengths.shapes[n])))
        scatter(work.labels, first, means)
        scatter(work.runs, first, widths)


def recurse(
    labels: Floats, rows: Integers, kappas: Floats, shapes: Floats, log_gammas: Floats, cuts: Cuts
) -> tuple[Floats, Floats, Floats]:
    """For k = 0..m: its posterior, and the centre and the scale of the Student's t that it gives.

    Labels and results are in units of root (2 `scale`), from the prior mean. `kappas` has one
    entry, or one for each query.
    """
    count, m = rows.shape
    lengths = _Lengths(shapes, log_gammas, *aligned(np.zeros((3, m + 1, WIDTH))))
    k_posterior, means, widths = (np.empty((count, m + 1)) for _ in range(3))
    means[:, 0], widths[:, 0] = 0, np.sqrt((1 + 1 / kappas) * 0.5 / shapes[0])
    _recurse(labels, rows, kappas, lengths, cuts, make_work(m), means, widths, k_posterior)
    return k_posterior, means, widths


def shape_tables(shape: float, m: int) -> tuple[Floats, Floats, StudentT]:
    """For runs of 0..m labels: the posterior shape, log Γ of it over Γ(shape), the predictive."""
    shapes = shape + np.arange(m + 1) / 2
    log_gammas = log_gamma(shapes)
    return shapes, log_gammas - log_gammas[0], StudentT(2 * shapes)


def _build(prior: Prior, sample: Sample) -> Infer:
    kappas, unit = np.array([prior["kappa"]], float), (2 * prior["scale"]) ** 0.5
    labels = (sample.labels - prior["mean"]) / unit
    tables = cache(lambda m: shape_tables(prior["shape"], m))

    def infer(neighbors: Neighbors, cuts: Cuts) -> Mixture:
        shapes, log_gammas, student = tables(neighbors.rows.shape[1])
        out, means, scales = recurse(labels, neighbors.rows, kappas, shapes, log_gammas, cuts)
        means *= unit
        scales *= unit
        return Mixture(out, means, scales, student, prior["mean"])

    return infer


def _defaults(sample: Sample) -> dict[str, float]:
    scale = max(0.1 * sample.spread**2, sample.resolution**2 / 8)
    return {"mean": sample.labels.mean(), "kappa": 0.1, "shape": 2.0, "scale": scale}


def _search(sample: Sample) -> dict[str, Range]:
    # A shape over 1 gives a variance. The floor under the scale is the labels' rounding error.
    scale = sample.resolution**2 / 12, 100 * max(sample.spread, sample.resolution) ** 2
    return {"kappa": (1e-5, 30), "shape": (1.25, 30), "scale": scale}


FAMILY = Family(
    keys={"mean": ANY, "kappa": STRENGTH, "shape": (1e-3, 1e6), "scale": POSITIVE},
    defaults=_defaults,
    search=_search,
    build=_build,
)
