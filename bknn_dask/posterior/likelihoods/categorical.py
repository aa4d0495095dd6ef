"""`categorical` models classes, with a Dirichlet prior on each run's class probabilities."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bknn_dask.arrays import Floats, Integers
from bknn_dask.compiled.jit import kernel
from bknn_dask.posterior import class_recursion, weighted
from bknn_dask.posterior.hazards import Cuts
from bknn_dask.posterior.lazy import lazy
from bknn_dask.posterior.likelihood import STRENGTH, Family, Infer, Neighbors, Prior, Sample
from bknn_dask.posterior.shrinkage import Shrinkage


@dataclass(frozen=True)
class Votes:
    """The neighbours' classes and any weights, both (queries, m), under a prior's `strengths`."""

    codes: Integers
    weights: Floats | None
    strengths: Floats  # the sum of the pseudo-counts: one entry, or one for each query

    @classmethod
    def of(cls, classes: Integers, sample: Sample, rows: Integers, strengths: Floats) -> Self:
        return cls(_codes_of(classes, rows), sample.weights_at(rows), strengths)

    @lazy
    def totals(self) -> Floats:
        """The nearest k labels count this much, for k = 0..m."""
        if self.weights is None:
            return np.arange(self.codes.shape[1] + 1.0)[None]
        return weighted.totals_of(self.weights)

    def k_posterior(self, priors: Floats, cuts: Cuts) -> Floats:
        """`priors` has each class's pseudo-count, in one shared row or in one for each query."""
        if self.weights is None:
            return class_recursion.k_posterior(self.codes, priors, self.strengths, cuts)
        priors = np.broadcast_to(priors, (len(self.codes), priors.shape[1]))
        return weighted.class_runs(self.codes, self.weights, priors, cuts)

    def counted(self, k_posterior: Floats, classes: int) -> tuple[Floats, Floats]:
        """Return the sum over k >= 1 of P(k) / (strength + k), by each class's count and alone."""
        if self.weights is None:
            return _votes(k_posterior, self.codes, self.strengths, classes)
        shrunk = (k_posterior / (self.strengths[:, None] + self.totals))[:, :0:-1].cumsum(axis=1)
        cells = self.codes + classes * np.arange(len(self.codes))[:, None]
        shares = (shrunk[:, ::-1] * self.weights).ravel()
        counted = np.bincount(cells.ravel(), shares, classes * len(self.codes)).astype(float)
        return counted.reshape(-1, classes), shrunk[:, -1:]

    def chances(self, labels: Floats, pseudo_counts: Floats) -> Floats:
        """Return each label's probability given the nearest k, from its class's pseudo-count."""
        alike = self.codes == labels[:, None]
        counts = weighted.totals_of(alike if self.weights is None else alike * self.weights)
        return (counts + pseudo_counts[:, None]) / (self.strengths[:, None] + self.totals)


@dataclass(frozen=True)
class ClassPredictive:
    k_posterior: Floats
    votes: Votes
    concentrations: Floats

    @property
    def shrinkage(self) -> Shrinkage:
        votes, shares = self.votes, self.concentrations / self.votes.strengths
        return Shrinkage(votes.strengths, votes.weights, lambda c: (votes.codes == c) - shares[c])

    def mean(self) -> Floats:
        """Return the sum over k of P(k) (a[c] + count of class c in the nearest k) / (Σa + k)."""
        counted, of_prior = self.votes.counted(self.k_posterior, len(self.concentrations))
        of_prior = of_prior + self.k_posterior[:, :1] / self.votes.strengths
        return counted + of_prior * self.concentrations

    def log_likelihoods(self, labels: Floats) -> Floats:
        """Return each label's log probability for each k. An unseen class, -1, has none."""
        own = np.append(self.concentrations, 0)[labels.astype(int)]
        with np.errstate(divide="ignore"):
            return np.log(self.votes.chances(labels, own))


@kernel
def _votes(
    k_posterior: Floats, codes: Integers, strengths: Floats, classes: int
) -> tuple[Floats, Floats]:
    count, m = codes.shape
    counted, alone, shrinks = np.zeros((count, classes)), np.empty((count, 1)), np.empty(m)
    for t in range(count):
        if t < len(strengths):
            strength = strengths[t]
            for k in range(m):
                shrinks[k] = 1 / (strength + (k + 1))
        vote, posterior, own, total = 0.0, k_posterior[t, 1:], codes[t], counted[t]
        for back in range(m):
            i = np.uint64(m - 1 - back)
            vote += posterior[i] * shrinks[i]
            total[own[i]] += vote
        alone[t, 0] = vote
    return counted, alone


@kernel
def _codes_of(classes: Integers, rows: Integers) -> Integers:
    """Return `classes[rows]`, without the copy of `rows` in a wider type that numpy would make."""
    codes = np.empty(rows.shape, classes.dtype)
    for t in range(len(rows)):
        for i in range(rows.shape[1]):
            codes[t, i] = classes[rows[t, i]]
    return codes


def _build(prior: Prior, sample: Sample) -> Infer:
    default = prior["concentration"]
    concentrations = np.array([prior.get(f"concentration.{c}", default) for c in sample.classes])
    classes = sample.labels.astype(np.uint16)

    def infer(neighbors: Neighbors, cuts: Cuts) -> ClassPredictive:
        votes = Votes.of(classes, sample, neighbors.rows, concentrations.sum(keepdims=True))
        out = votes.k_posterior(concentrations[None], cuts)
        return ClassPredictive(out, votes, concentrations)

    return infer


def _defaults(sample: Sample) -> dict[str, float]:
    """Return a prior of one pseudo-count in all, split by frequency if classes are imbalanced."""
    counts = sample.class_totals + 1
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
