"""`categorical`: classes, with a Dirichlet prior on each run's class probabilities."""

from dataclasses import dataclass

import numpy as np

from bknn_dask.arrays import Floats, Integers
from bknn_dask.compiled.elementary import exp
from bknn_dask.compiled.jit import kernel
from bknn_dask.compiled.lanes import WIDTH, equal, load, splat, store
from bknn_dask.posterior.hazards import LOG_ZERO, Cuts
from bknn_dask.posterior.likelihood import STRENGTH, Family, Infer, Neighbors, Prior, Sample
from bknn_dask.posterior.recursion import (
    Work,
    gather,
    gather_boosts,
    gather_shrinks,
    make_work,
    publish,
)


@dataclass(frozen=True)
class ClassPredictive:
    k_posterior: Floats
    labels: Floats
    rows: Integers
    concentrations: Floats

    def mean(self) -> Floats:
        return _probabilities(self.k_posterior, self.labels, self.rows, self.concentrations)

    def log_likelihoods(self, labels: Floats) -> Floats:
        """A class never seen in training, given as -1, has probability 0."""
        counts = np.zeros(self.k_posterior.shape)
        np.cumsum(self.labels[self.rows] == labels[:, None], axis=1, out=counts[:, 1:])
        counts += np.append(self.concentrations, 0)[labels.astype(int), None]
        with np.errstate(divide="ignore"):
            return np.log(counts / (self.concentrations.sum() + np.arange(self.rows.shape[1] + 1)))


@kernel
def _probabilities(
    k_posterior: Floats, labels: Floats, rows: Integers, concentrations: Floats
) -> Floats:
    """The sum over k of P(k) (a[c] + count of class c in the nearest k) / (sum of a + k)."""
    out = np.zeros((len(rows), len(concentrations)))
    shrinks = 1 / (concentrations.sum() + np.arange(k_posterior.shape[1]))
    for t in range(len(rows)):
        vote, posterior, own, votes = 0.0, k_posterior[t], rows[t], out[t]
        for i in range(len(own)):
            k = np.uint64(len(own) - i)
            vote += posterior[k] * shrinks[k]
            votes[np.uint32(labels[own[k - np.uint64(1)]])] += vote
        vote += posterior[0] * shrinks[0]
        for c in range(len(concentrations)):
            out[t, c] += vote * concentrations[c]
    return out


@kernel
def _posterior(
    labels: Floats,
    priors: Floats,
    strengths: Floats | None,
    rows: Integers,
    grows: Floats,
    stops: Floats,
    cuts: Cuts,
    work: Work,
    k_posterior: Floats,
) -> None:
    """The recursion without logarithms: each run's weight is updated as a label joins it.

    A label of class c joins a run of l labels with the factor (a[c] + count of c) * grows[l].
    A run of length l then ends with the chance stops[l - 1]. Where each query has a total
    pseudo-count of its own, `strengths` gives it, and `grows` leaves out 1 / (that + l).
    """
    y, weights, own_priors = work.labels, work.runs, work.beyond
    last, shrinks = rows.shape[1] - 1, np.empty_like(weights)
    for first in range(0, len(rows), WIDTH):
        gather(labels, rows, first, y)
        gather(priors, rows, first, own_priors)
        gather_boosts(cuts, first, work.boosts)
        if strengths is not None:
            gather_shrinks(strengths, first, 0, shrinks)
        cut, total = splat(1.0), splat(1.0)
        for start in range(last, -1, -1):
            label, count = load(y, start), load(own_priors, start)
            opened = cut / total * count * grows[0, 0]
            if strengths is not None:
                opened *= load(shrinks, 0)
            keep = 1.0 / total
            if len(cuts.boosts):
                keep *= exp(0.0 - load(work.boosts, start))
            store(weights, start, opened)
            total, cut = opened, opened * stops[int(start == last), 0]
            for length in range(1, last - start + 1):
                end = start + length
                kind = np.uint64(end == last)
                count += equal(load(y, end), label)
                weight = load(weights, end) * (count * (keep * grows[kind, np.uint64(length)]))
                if strengths is not None:
                    weight *= load(shrinks, length)
                store(weights, end, weight)
                total += weight
                cut += weight * stops[kind, np.uint64(length)]
        publish(weights, cuts, first, k_posterior)


def k_posterior(
    labels: Floats, priors: Floats, strength: float | Floats, rows: Integers, cuts: Cuts
) -> Floats:
    """`priors` has the pseudo-count of each label's class. They add up to each query's strength."""
    count, m = rows.shape
    possible = cuts.reaches > LOG_ZERO
    grows = np.exp(np.diff(cuts.reaches, prepend=0)) * possible
    stops = np.exp(cuts.ends - cuts.reaches) * possible
    own = strength if np.ndim(strength) else None
    if own is None:
        grows /= strength + np.arange(m)
    out = np.empty((count, m + 1))
    _posterior(labels, priors, own, rows, grows, stops, cuts, make_work(m), out)
    return out


def _build(prior: Prior, sample: Sample) -> Infer:
    default = prior["concentration"]
    concentrations = np.array([prior.get(f"concentration.{c}", default) for c in sample.classes])
    priors = concentrations[sample.labels.astype(int)]

    def infer(neighbors: Neighbors, cuts: Cuts) -> ClassPredictive:
        out = k_posterior(sample.labels, priors, concentrations.sum(), neighbors.rows, cuts)
        return ClassPredictive(out, sample.labels, neighbors.rows, concentrations)

    return infer


def _defaults(sample: Sample) -> dict[str, float]:
    """One pseudo-count in all, shared out by frequency where some classes are much rarer."""
    counts = np.bincount(sample.labels.astype(int), minlength=len(sample.classes)) + 1.0
    prior = {"concentration": 1 / len(counts)}
    if counts.max() > 2 * counts.min():
        shares = zip(sample.classes, counts / counts.sum(), strict=True)
        prior |= {f"concentration.{name}": share for name, share in shares}
    return prior


FAMILY = Family(
    keys={"concentration": STRENGTH},
    named_key=("concentration", lambda sample: sample.classes),
    defaults=_defaults,
    search=lambda sample: {"concentration": (0.01 / len(sample.classes), 100)},
    build=_build,
    discrete=True,
    cost=0.3,
)
