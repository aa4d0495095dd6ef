"""Telling training rows that were copied from rows that are alike by chance.

A copy says nothing new, and would vouch for its original if one were held out without the other.
But where features take few values, equal rows are separate observations, and their number is
the evidence.
"""

import numpy as np

from bknn_dask.arrays import Floats, Integers, Mask
from bknn_dask.neighbors.ties import group_equal, hash_rows

_LEAST_CHANCE = 0.01  # of some other row being the same, if columns were independent
_MOST_DISPUTED = 0.2  # the share of repeated features that copies can have with other labels
_FEWEST_DISPUTED = 5
_FEW_KINDS, _OFTEN = 100, 5  # so few different rows, each so often, are all that there can be


def find_originals(features: Floats, labels: Floats) -> Integers:
    """For each row, the earlier row that it is a copy of, or else itself."""
    everyone = np.arange(len(labels))
    first, occurrence = group_equal(hash_rows([*features.T, labels]))
    distinct = np.flatnonzero(first == everyone)
    if len(distinct) == len(labels) or len(distinct) <= min(_FEW_KINDS, len(labels) / _OFTEN):
        return everyone
    # A table that was repeated as a whole holds each row a multiple of that many times.
    sizes = np.bincount(first)[first]
    sizes //= np.gcd.reduce(sizes)
    by_chance = np.ones(len(labels), bool)
    if not _labels_disagree(features[distinct], sizes[distinct]):
        by_chance[distinct] = _could_recur(features[distinct], labels[distinct])
    observations = np.where(by_chance[first], sizes, 1)
    order = np.argsort(first, kind="stable")
    return order[np.searchsorted(first[order], first) + occurrence % observations]


def _labels_disagree(features: Floats, sizes: Integers) -> bool:
    """Whether rows with equal features often differ in their labels, as copies never do."""
    first, _ = group_equal(hash_rows(features.T))
    disputed, repeated = (np.bincount(first) > 1).sum(), (np.bincount(first, sizes) > 1).sum()
    return bool(disputed >= max(_MOST_DISPUTED * repeated, _FEWEST_DISPUTED))


def _could_recur(features: Floats, labels: Floats) -> Mask:
    """Whether each row's values are all so common that another row might well have them too."""
    expected = np.full(len(labels), float(len(labels)))
    for column in *features.T, labels:
        _, which, counts = np.unique(column, return_inverse=True, return_counts=True)
        expected *= (counts[which] - 1) / len(labels)
    return expected >= _LEAST_CHANCE
