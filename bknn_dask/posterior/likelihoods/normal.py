"""`normal`: variance ~ InverseGamma(shape, scale), and a mean ~ Normal(mean, variance / kappa)."""

from functools import cache

import numpy as np

from bknn_dask.arrays import Floats, Integers
from bknn_dask.compiled.elementary import log
from bknn_dask.compiled.jit import kernel
from bknn_dask.compiled.lanes import WIDTH, load, splat, store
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
from bknn_dask.posterior.recursion import Work, gather, gather_shrinks, make_work, scatter, sum_runs
from bknn_dask.posterior.shapes import StudentT, log_gamma


@kernel
def recurse(
    labels: Floats,
    rows: Integers,
    kappas: Floats | None,
    gains: Floats,
    shapes: Floats,
    constants: Floats,
    cuts: Cuts,
    work: Work,
    means: Floats,
    scales: Floats,
    k_posterior: Floats,
) -> None:
    """log M = constants[l - 1] - shapes[l - 1] log(1 + sum of e^2 (1 - gain) / 2).

    e is a label's prediction error. Labels are in units of root `scale`, from the prior mean.
    Where each query has a kappa of its own, `kappas` takes the place of `gains`, and of their part
    in `constants`.
    """
    m = rows.shape[1]
    own_gains, own_constants = np.empty((m, WIDTH)), np.empty((m, WIDTH))
    for first in range(0, len(rows), WIDTH):
        gather(labels, rows, first, work.labels)
        if kappas is not None:
            gather_shrinks(kappas, first, 0, own_gains)
            inverse_kappa = load(own_gains, 0)
            gather_shrinks(kappas, first, 1, own_gains)
            for i in range(m):
                store(
                    own_constants, i, constants[i] + 0.5 * log(load(own_gains, i) / inverse_kappa)
                )
        for start in range(m - 1, -1, -1):
            mean, scale = splat(0.0), splat(1.0)
            for i in range(m - start):
                error = load(work.labels, start + i) - mean
                gain = splat(gains[i]) if kappas is None else load(own_gains, i)
                mean += error * gain
                scale += error * error * (0.5 - 0.5 * gain)
                store(work.runs, start + i, scale)
                if start == 0:
                    store(work.labels, i, mean)
            if start == 0:
                scatter(work.labels, first, means)
                scatter(work.runs, first, scales)
            for i in range(m - start):
                constant = splat(constants[i]) if kappas is None else load(own_constants, i)
                store(work.runs, start + i, constant - shapes[i] * log(load(work.runs, start + i)))
            sum_runs(work, cuts, first, start, k_posterior)


def shape_tables(shape: float, m: int) -> tuple[Floats, Floats, StudentT]:
    """For runs of 0..m labels: the posterior shape, log Γ of it over Γ(shape), the predictive."""
    shapes = shape + np.arange(m + 1) / 2
    log_gammas = log_gamma(shapes)
    return shapes, log_gammas - log_gammas[0], StudentT(2 * shapes)


def _build(prior: Prior, sample: Sample) -> Infer:
    kappa, unit = prior["kappa"], prior["scale"] ** 0.5
    labels = (sample.labels - prior["mean"]) / unit
    tables = cache(lambda m: shape_tables(prior["shape"], m))

    def infer(neighbors: Neighbors, cuts: Cuts) -> Mixture:
        count, m = neighbors.rows.shape
        shapes, log_gammas, student = tables(m)
        gains = 1 / (kappa + np.arange(m + 1))
        by_length = gains[1:], shapes[1:], (log_gammas + 0.5 * np.log(kappa * gains))[1:]
        means, scales, out = (np.full((count, m + 1), start) for start in (0.0, 1.0, 0.0))
        recurse(labels, neighbors.rows, None, *by_length, cuts, make_work(m), means, scales, out)
        means *= unit
        scales *= prior["scale"] * (1 + gains) / shapes
        return Mixture(out, means, np.sqrt(scales, out=scales), student, prior["mean"])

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
