"""The figures for rare classes, which are no means over rows. Definitions are scikit-learn's."""

from collections import Counter

import numpy as np

from bknn_dask.arrays import Floats, Integers, Mask


class Ranking:
    """For two classes it keeps 9 bytes for each row."""

    def __init__(self) -> None:
        self._rows: Counter[int] = Counter()
        self._right: Counter[int] = Counter()
        self._chances: list[Floats] = []
        self._happened: list[Mask] = []

    def add(self, proba: Floats, codes: Integers) -> None:
        self._rows.update(codes.tolist())
        self._right.update(codes[proba.argmax(axis=1) == codes].tolist())
        if proba.shape[1] == 2:
            self._chances.append(proba[:, 1].copy())
            self._happened.append(codes == 1)

    def figures(self) -> dict[str, float]:
        recalls = [self._right[code] / rows for code, rows in self._rows.items()]
        figures = {"balanced_accuracy": float(np.mean(recalls))}
        if self._chances:
            figures |= _areas(np.concatenate(self._chances), np.concatenate(self._happened))
        return figures


def _areas(chances: Floats, happened: Mask) -> dict[str, float]:
    """Under the ROC and precision-recall curves of the second class. NaN with one class."""
    if happened.all() or not happened.any():
        return {"roc_auc": np.nan, "average_precision": np.nan}
    _, ranks = np.unique(-chances, return_inverse=True)
    hits, misses = np.bincount(ranks, happened), np.bincount(ranks, ~happened)
    found, passed = hits.cumsum(), misses.cumsum()
    return {
        "roc_auc": float(misses @ (found - hits / 2) / (found[-1] * passed[-1])),
        "average_precision": float(hits @ (found / (found + passed)) / found[-1]),
    }
