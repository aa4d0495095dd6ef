"""`categorical` with a prior for each query, whose pseudo-counts follow the guide's odds."""

from dataclasses import dataclass
from typing import cast

import numpy as np

from bknn_dask.arrays import Floats
from bknn_dask.posterior import guided
from bknn_dask.posterior.hazards import Cuts
from bknn_dask.posterior.likelihood import STRENGTH, Family, Infer, Neighbors, Prior, Sample
from bknn_dask.posterior.likelihoods.categorical import Votes
from bknn_dask.posterior.shrinkage import Shrinkage

_LEAST_LOG_ODDS = -25.0
_LEAST_SHARE = 1e-7  # of the pseudo-counts, so that neighbours can outvote any guide
_LOGITS = np.linspace(-40, 40, 641)


def softmax(logs: Floats) -> Floats:
    shares = np.exp(logs - logs.max(axis=1, keepdims=True))
    return shares / np.einsum("ij->i", shares)[:, None]


@dataclass(frozen=True)
class _Predictive:
    k_posterior: Floats
    votes: Votes
    odds: Floats  # (queries, classes): the guide's, as logs
    centre: Floats  # (queries, classes): the prior mean of a run
    frequencies: Floats  # (classes,): what k = 0 predicts
    prior: Prior

    @property
    def shrinkage(self) -> Shrinkage:
        votes, correction = self.votes, guided.correction_of(self.prior)
        return Shrinkage(votes.strengths, votes.weights, self._pulls, correction)

    def mean(self) -> Floats:
        counted, alone = self.votes.counted(self.k_posterior, len(self.frequencies))
        moved = counted / self.centre + alone * self.votes.strengths[:, None]
        outlier = self.k_posterior[:, :1]
        return (1 - outlier) * self._shares(moved) + outlier * self.frequencies

    def _shares(self, moved: Floats) -> Floats:
        """The guide's odds, times a power of the factor by which the neighbours moved the prior."""
        logs = self.prior["guide_power"] * self.odds + self.prior["sharpness"] * np.log(moved)
        logs += (1 - guided.correction_of(self.prior)) * (self.odds - logs)
        return softmax(logs)

    def _pulls(self, label: int) -> Floats:
        """The mean is not linear in the weights, so average its slope as they all grow from 0.

        These are integrated gradients. The steps are even in logits, as the ends can be steep.
        """
        counted, alone = self.votes.counted(self.k_posterior, len(self.frequencies))
        after = counted / self.centre + alone * self.votes.strengths[:, None] + 1e-300
        before = self.k_posterior[:, 1:].sum(axis=1, keepdims=True) + 1e-300
        slopes, is_label = np.zeros(after.shape), np.arange(after.shape[1]) == label
        for grown, left in 1 / (1 + np.exp(np.outer(_LOGITS, [-1, 1]))):
            shares = self._shares(moved := left * before + grown * after)
            slopes += grown * left * shares[:, [label]] * (is_label - shares) * (before / moved)
        slopes *= self.prior["sharpness"] * (_LOGITS[1] - _LOGITS[0])
        by_class = slopes / self.centre - slopes.sum(axis=1, keepdims=True)
        return np.take_along_axis(by_class, self.votes.codes, axis=1)

    def log_likelihoods(self, labels: Floats) -> Floats:
        """A class never seen in training, given as -1, has probability 0."""
        own = labels.astype(int)
        centre = self.centre[np.arange(len(own)), own]
        chances = self.votes.chances(labels, self.votes.strengths * centre)
        chances[:, 0] = self.frequencies[own]
        with np.errstate(divide="ignore"):
            return np.log(chances * (own >= 0)[:, None])


def _build(prior: Prior, sample: Sample) -> Infer:
    classes = sample.labels.astype(np.uint16)
    frequencies = sample.class_totals / sample.class_totals.sum()

    def infer(neighbors: Neighbors, cuts: Cuts) -> _Predictive:
        odds = cast(Floats, neighbors.guide)
        odds = np.maximum(odds - odds.max(axis=1, keepdims=True), _LEAST_LOG_ODDS)
        centre = softmax(prior["prior_power"] * odds)
        centre += _LEAST_SHARE * (1 - len(frequencies) * centre)
        strengths = guided.strengths_of(prior["strength"], prior, neighbors)
        votes = Votes.of(classes, sample, neighbors.rows, strengths)
        out = votes.k_posterior(strengths[:, None] * centre, cuts)
        return _Predictive(out, votes, odds, centre, frequencies, prior)

    return infer


_POWERS = {"prior_power": 0.6, "guide_power": 1.0, "sharpness": 1.0}

FAMILY = Family(
    keys={"strength": STRENGTH, **dict.fromkeys(_POWERS, (0, 20)), **guided.KEYS},
    defaults=lambda sample: guided.DEFAULTS | {"strength": 8.0} | _POWERS,
    search=lambda sample: (
        guided.SEARCH
        | {"strength": (0.01, 1000), "sharpness": (0.5, 8)}
        | {"prior_power": (0, 2), "guide_power": (0, 2)}
    ),
    build=_build,
    most_neighbors=96,
    discrete=True,
    cost=0.5,
)
