"""Dividing a training set into folds, each of which is held out in turn."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from bknn_dask.arrays import Integers
from bknn_dask.features.training_set import TrainingSet

FOLDS = 5


@dataclass(frozen=True)
class Folds:
    """Each row's fold. Every fold gets a like share of the labels, and copies stay together."""

    of_row: Integers

    @classmethod
    def of(cls, training: TrainingSet) -> Self:
        rows, of_row = training.uncopied, np.empty(len(training), np.intp)
        of_row[rows[np.argsort(training.labels[rows], kind="stable")]] = (
            np.arange(len(rows)) % FOLDS
        )
        return cls(of_row[training.originals])

    def inside(self, fold: int) -> Integers:
        return np.flatnonzero(self.of_row == fold)

    def outside(self, fold: int) -> Integers:
        return np.flatnonzero(self.of_row != fold)
