"""Learning the curves: once without each of a few folds, and then merged into one set."""

from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from bknn_dask.arrays import Floats, Integers
from bknn_dask.cores import thread_map
from bknn_dask.learning.basis import Basis, bent_inputs
from bknn_dask.learning.folds import Folds
from bknn_dask.learning.held_out import HeldOut
from bknn_dask.learning.soft_vote import AXES, SoftVote

Parts = dict[str, Any]

_MOST_ROWS, _MOST_CELLS = 200_000, 10**7
_MOST_DRAWN, _MOST_PREDICTED = 2000, 256
_RATE, _DECAY, _AVERAGING = 0.01, 0.02, 0.02
_MOST_STEPS, _CHECK_EVERY, _PATIENCE = 1500, 50, 250
_FEW_ROWS, _FEW_ROWS_HASTE = 1500, 2  # they take this much fewer and longer steps
_MOST_CHECKED, _MOST_CHECKED_AGAINST = 1500, 6000


def train_curves(
    rehearsal: HeldOut, held_out: list[Integers], *, with_trend: bool
) -> tuple[Parts, tuple[Parts, ...]]:
    """The merged `curves` and `trend`, and those that never saw each fold of rows `held_out`."""
    training, folds = rehearsal.training, cast(Folds, rehearsal.folds)
    count = max(min(_MOST_ROWS, _MOST_CELLS // training.encoding.width), rehearsal.rows.max() + 1)
    basis = Basis.of(training.features[:count], training.encoding.coded, bent_inputs)
    labels, classes, unit = training.labels[:count], len(training.target.class_names), None
    if classes:
        targets = labels[:, None] == np.arange(classes)
    else:
        targets = (labels[:, None] - labels.mean()) / training.sample.spread
        unit = training.sample.spread if with_trend else None
    vote = SoftVote(targets.astype(np.float32), targets.shape[1] * with_trend, training.groups)

    def without(fold: int) -> Floats:
        rows = np.flatnonzero(folds.of_row[:count] != fold)
        # A copy in the same batch would be the nearest row, wherever the curves put it.
        rows = rows[np.unique(training.originals[rows], return_index=True)[1]]
        return _descend(basis, vote, np.sort(rows), held_out[fold][:_MOST_CHECKED], fold)

    tables = thread_map(without, range(len(held_out)), rehearsal.cores)
    return _merged(basis, tables, unit), tuple(_merged(basis, [each], unit) for each in tables)


def _descend(basis: Basis, vote: SoftVote, rows: Integers, held_out: Integers, seed: int) -> Floats:
    """Every entry's point and trend, by AdamW on `rows`, for as long as `held_out` gains."""
    random = np.random.default_rng(seed)
    matrix = random.standard_normal((basis.inputs.shape[1], AXES + vote.trends), np.float32)
    matrix *= 2 / (AXES * max(basis.variance(), 1e-3)) ** 0.5
    matrix[:, AXES:] = 0
    mean, square, average = np.zeros_like(matrix), np.zeros_like(matrix), matrix.copy()
    drawn = min(_MOST_DRAWN, max(len(rows) // 2, min(len(rows), 400)))
    predicted = min(_MOST_PREDICTED, drawn // 4)
    checked = np.append(held_out, rows[:_MOST_CHECKED_AGAINST])
    haste = _FEW_ROWS_HASTE if len(rows) < _FEW_ROWS else 1
    steps = _MOST_STEPS // haste
    # With few rows, making a sparse matrix for each batch would take longer than using it.
    dense = basis.design() if haste > 1 else None
    mixing = dense.__getitem__ if isinstance(dense, np.ndarray) else basis.mixing
    inputs = None if isinstance(dense, np.ndarray) else basis.inputs

    def outputs(mix: Any, matrix: Floats) -> Floats:
        return mix @ (matrix if inputs is None else inputs @ matrix)

    best, least, since = average.copy(), np.inf, 0
    for step in range(1, steps + 1):
        batch = rows[random.choice(len(rows), drawn, replace=False)]
        mix = mixing(batch)
        gradient = mix.T @ vote.loss(outputs(mix, matrix), batch, predicted)[1]
        gradient = gradient if inputs is None else inputs.T @ gradient
        mean += 0.1 * (gradient - mean)
        square += 0.001 * (gradient * gradient - square)
        rate = haste * _RATE * min(1, 2 * (1 - step / steps))
        spread = np.sqrt(square / (1 - 0.999**step)) + 1e-8
        matrix -= rate * (mean / spread / (1 - 0.9**step) + _DECAY * matrix)
        average += max(haste * _AVERAGING, 2 / (step + 1)) * (matrix - average)
        if step % (_CHECK_EVERY // haste) == 0:
            loss, _ = vote.loss(outputs(mixing(checked), average), checked, len(held_out))
            if loss < least:
                best, least, since = average.copy(), loss, step
            elif step - since >= _PATIENCE // haste:
                break
    return (basis.inputs @ best).astype(np.float64)


def _merged(basis: Basis, tables: Sequence[Floats], trend_unit: float | None) -> Parts:
    """One set of curves from several: the axes that best keep their mean squared distance."""
    points = np.hstack([table[:, :AXES] for table in tables]) / len(tables) ** 0.5
    if len(tables) > 1:
        places = basis.mixing(np.arange(min(len(basis.entries), 20_000))) @ points
        _, axes = np.linalg.eigh(np.cov(places.T))
        points = points @ axes[:, : -AXES - 1 : -1]
    parts = {"curves": basis.curves(points)}
    if trend_unit is not None:
        parts["trend"] = basis.curves(trend_unit * np.mean(tables, axis=0)[:, AXES:])
    return parts
