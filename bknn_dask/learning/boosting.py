"""The guide `trees`: LightGBM models, each stopped on a fold that it never saw, and averaged."""

from collections.abc import Iterator, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from bknn_dask.arrays import Floats, Integers
from bknn_dask.errors import InputError
from bknn_dask.features.training_set import TrainingSet
from bknn_dask.learning.folds import Folds
from bknn_dask.learning.tree_arrays import MOST_LEVELS, Input, to_arrays
from bknn_dask.model.trees import Trees, through_table
from bknn_dask.spelling import option

Recipe = dict[str, float]

_COMMON = {
    "verbosity": -1,
    # One thread for each model, and nothing chosen by timing, so that every run agrees.
    "num_threads": 1,
    "deterministic": True,
    "force_col_wise": True,
    "max_bin": MOST_LEVELS + 1,
    "min_data_in_bin": 1,
    "feature_pre_filter": False,
    "bagging_fraction": 0.8,
    "bagging_freq": 1,
    "lambda_l2": 1,
    "max_cat_to_onehot": 8,
    "cat_smooth": 30,
    "min_data_per_group": 30,
}
_DEEP: Recipe = {"num_leaves": 31, "min_data_in_leaf": 5, "learning_rate": 0.05}
_SHALLOW: Recipe = {"num_leaves": 6, "min_data_in_leaf": 3, "learning_rate": 0.1}
_FEW_ROWS, _VERY_FEW_ROWS = 2000, 500
_MOST_ROUNDS, _FEWEST_ROUNDS, _PATIENCE = 1000, 20, 30
_MOST_TREES = 3000  # of one model, over all classes
_MOST_WORK = 1.5e10  # of one model: rows times inputs times trees
_MOST_INPUTS_IN_A_TREE = 64
_MANY_LEVELS, _LEVEL_PRIOR, _MOST_ENCODED_CLASSES = 48, 10.0, 8


def import_lightgbm() -> ModuleType:
    try:
        import lightgbm
    except (ImportError, OSError) as error:
        raise InputError(
            f"LightGBM, which trains the guide's trees, did not load: {error}. It needs OpenMP's "
            "runtime, which is libgomp1 on Debian and libomp in Homebrew. "
            f"{option('guide', 'linear')} and {option('guide', 'none')} do without it."
        ) from None
    return lightgbm


def are_affordable(training: TrainingSet) -> bool:
    return _rounds(training) > _FEWEST_ROUNDS


def recipes_for(training: TrainingSet) -> list[Recipe]:
    """Few rows may be better served by small trees."""
    return [_DEEP] * (len(training) >= _VERY_FEW_ROWS) + [_SHALLOW] * (len(training) < _FEW_ROWS)


def _rounds(training: TrainingSet) -> int:
    classes = len(training.target.class_names)
    work = len(training) * min(training.encoding.width, _MOST_INPUTS_IN_A_TREE)
    rounds = min(_MOST_TREES, _MOST_WORK / work) / (classes if classes > 2 else 1)
    return int(min(max(rounds, _FEWEST_ROUNDS), _MOST_ROUNDS))


class Boosting:
    """Trains models whose scores are log odds, or else numbers. All share one set of bins."""

    def __init__(self, training: TrainingSet, folds: Folds) -> None:
        self._lightgbm, self._training, self._folds = import_lightgbm(), training, folds
        self._classes, labels = len(training.target.class_names), training.labels
        self._origin, self._unit = 0.0, 1.0
        if not self._classes:  # LightGBM holds labels as float32
            self._origin, self._unit = float(labels.mean()), training.sample.spread
        labels = (labels - self._origin) / self._unit
        inputs, columns = zip(*self._inputs(labels), strict=True)
        self.inputs, self.matrix = inputs, np.column_stack(columns)
        coded = training.encoding.coded
        levels = [i for i, each in enumerate(inputs) if coded[each.column] and not len(each.table)]
        self._binned = self._lightgbm.Dataset(
            self.matrix, labels, categorical_feature=levels, params=dict(_COMMON)
        ).construct()

    def train(self, fold: int, recipe: Recipe) -> Any:
        """A LightGBM model of the other folds, grown for as long as `fold` gains."""
        rounds, classes = _rounds(self._training), self._classes
        parameters: dict[str, Any] = _COMMON | recipe
        parameters |= {
            "objective": "binary" if classes else "l2",
            "learning_rate": min(max(recipe["learning_rate"], 25 / rounds), 0.3),
            "feature_fraction": min(0.8, _MOST_INPUTS_IN_A_TREE / len(self.inputs)),
            "bagging_seed": fold,
            "feature_fraction_seed": fold,
        }
        if classes > 2:
            parameters |= {"objective": "multiclass", "num_class": classes}
            parameters |= {"min_sum_hessian_in_leaf": 0.02}
            parameters["learning_rate"] = max(parameters["learning_rate"], 0.1)
        return self._lightgbm.train(
            parameters,
            self._binned.subset(self._folds.outside(fold).tolist()),
            rounds,
            valid_sets=[self._binned.subset(self._folds.inside(fold).tolist())],
            callbacks=[self._lightgbm.early_stopping(_PATIENCE, verbose=False, min_delta=1e-7)],
        )

    def scores(self, model: Any, rows: Integers) -> Floats:
        """What a model says of training rows: (rows, scores)."""
        raw = model.predict(self.matrix[rows], raw_score=True, num_threads=1)
        return self._origin + self._unit * raw.reshape(len(rows), -1)

    def averaged(self, models: Sequence[Any]) -> Trees:
        origin = np.full(self._classes if self._classes > 2 else 1, self._origin)
        described = (model.dump_model() for model in models)
        return to_arrays(described, self.inputs, self._unit / len(models), origin)

    def _inputs(self, labels: Floats) -> Iterator[tuple[Input, Floats]]:
        """Every column as it is. Many levels are also, or only, given as their mean labels."""
        encoding = self._training.encoding
        for column, values in enumerate(self._training.features.T):
            levels = len(encoding.features[encoding.owner[column]].levels)
            if levels <= MOST_LEVELS:
                yield Input(column, np.empty(0)), values
            if levels > _MANY_LEVELS:
                for signal in self._signals(labels):
                    yield self._mean_labels(column, levels, signal)

    def _signals(self, labels: Floats) -> list[Floats]:
        if self._classes <= 2:
            return [labels]
        commonest = np.argsort(-np.bincount(labels.astype(int)), kind="stable")
        return [(labels == each).astype(float) for each in commonest[:_MOST_ENCODED_CLASSES]]

    def _mean_labels(self, column: int, levels: int, signal: Floats) -> tuple[Input, Floats]:
        """A training row gets the mean of the other folds, or its own label would show through."""
        codes = self._training.features[:, column]
        entries = np.nan_to_num(codes, nan=-2).astype(int) + 2

        def table(rows: Integers | slice) -> Floats:
            sums = np.bincount(entries[rows], signal[rows] - signal.mean(), levels + 2)
            return sums / (np.bincount(entries[rows], minlength=levels + 2) + _LEVEL_PRIOR)

        values = np.empty(len(codes))
        for fold in range(self._folds.count):
            inside = self._folds.inside(fold)
            values[inside] = through_table(codes[inside], table(self._folds.outside(fold)))
        return Input(column, table(slice(None))), values
