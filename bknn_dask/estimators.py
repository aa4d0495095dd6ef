"""The scikit-learn face: thin wrappers over the model that `bknn_dask.fit` makes."""

from collections.abc import Mapping, Sequence
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
import pyarrow as pa
from numpy.typing import ArrayLike

from bknn_dask.arrays import Floats, Integers
from bknn_dask.cores import serial_blas, usable_cores
from bknn_dask.errors import InputError
from bknn_dask.extras import require
from bknn_dask.learning.fit import fit_table
from bknn_dask.model.columns import proba_names
from bknn_dask.neighbors.index import without_self
from bknn_dask.posterior.likelihoods.tabulated import Density
from bknn_dask.settings.model import ModelSettings, Task

require("sklearn", "sklearn")

from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

__all__ = ["BayesianKNNClassifier", "BayesianKNNRegressor"]


class _BayesianKNN(BaseEstimator):
    _task: ClassVar[Task]

    def __init__(
        self,
        *,
        likelihood: str | Density | None = None,
        prior: Mapping[str, float] | None = None,
        hazard: float | None = None,
        outlier_prior: float | None = None,
        hazard_distance_rate: float | None = None,
        run_length_shape: float | None = None,
        run_length_table: Sequence[float] | None = None,
        run_start: str | None = None,
        max_neighbors: int | None = None,
        tail_tolerance: float | None = None,
        metric: str = "euclidean",
        minkowski_p: float | None = None,
        scaling: str | None = None,
        feature_weight: Mapping[str, float] | None = None,
        n_jobs: int | None = None,
    ) -> None:
        self.likelihood = likelihood
        self.prior = prior
        self.hazard = hazard
        self.outlier_prior = outlier_prior
        self.hazard_distance_rate = hazard_distance_rate
        self.run_length_shape = run_length_shape
        self.run_length_table = run_length_table
        self.run_start = run_start
        self.max_neighbors = max_neighbors
        self.tail_tolerance = tail_tolerance
        self.metric = metric
        self.minkowski_p = minkowski_p
        self.scaling = scaling
        self.feature_weight = feature_weight
        self.n_jobs = n_jobs

    def k_posterior(self, X: ArrayLike) -> Floats:
        """P(k) for k = 0..m, of shape (n_samples, m + 1). The last entry means "m or more"."""
        lists = self._score(X)["k_posterior"].combine_chunks()
        return lists.flatten().to_numpy().reshape(len(lists), -1).copy()

    def kneighbors(
        self,
        X: ArrayLike | None = None,
        n_neighbors: int | None = None,
        return_distance: bool = True,
    ) -> tuple[Floats, Integers] | Integers:
        """Distances to the nearest training rows, and their indices: (n_samples, n_neighbors).

        The default is the model's m. Without `X`, each training row gets its nearest others.
        """
        check_is_fitted(self)
        model, others = self.model_, X is None
        most = len(model.rows) - others
        count = min(model.m, most) if n_neighbors is None else n_neighbors
        if not isinstance(count, Integral) or not 1 <= count <= most:
            raise InputError(f"n_neighbors cannot be {count!r}: it should be from 1 to {most}.")
        table = self._table(model.features[model.rows.argsort()] if others else self._checked(X))
        with serial_blas():
            distances, places = model.kneighbors(table, self._cores(), int(count) + others)
        rows = model.rows[places]
        if others:
            distances, rows = without_self(distances, rows, np.arange(len(rows)))
        return (distances, rows) if return_distance else rows

    def _fit(self, X: Floats, labels: pa.Array) -> Self:
        values = self.get_params(deep=False)
        del values["n_jobs"]
        density = values.pop("likelihood") if isinstance(self.likelihood, Density) else None
        table = self._table(X)
        settings = ModelSettings.parse(
            values | {"features": table.column_names, "task": self._task}
        )
        target = "y"
        while target in map(str.lower, table.column_names):
            target += "_"
        table = table.append_column(target, labels)
        self.model_ = fit_table(table, target, settings, cores=self._cores(), density=density)
        return self

    def _checked(self, X: Any) -> Floats:
        check_is_fitted(self)
        return validate_data(self, X, reset=False, dtype=np.float64)

    def _table(self, X: Floats) -> pa.Table:
        names = getattr(self, "feature_names_in_", [f"x{i}" for i in range(X.shape[1])])
        return pa.Table.from_arrays([pa.array(column) for column in X.T], list(names))

    def _score(self, X: ArrayLike, interval: float | None = None) -> pa.Table:
        table = self._table(self._checked(X))
        results = self.model_.predict(table, interval=interval, cores=self._cores())
        if reasons := results["error"].drop_null():
            row = results["error"].is_valid().index(True)
            raise InputError(f"Row {row} cannot be scored: {reasons[0]}.")
        return results

    def _cores(self) -> int:
        jobs = 1 if self.n_jobs is None else self.n_jobs
        if not isinstance(jobs, Integral) or jobs == 0:
            raise InputError(
                f"n_jobs cannot be {jobs!r}: it should be a whole number other than 0."
            )
        return int(jobs) if jobs > 0 else max(usable_cores() + 1 + int(jobs), 1)


class BayesianKNNClassifier(ClassifierMixin, _BayesianKNN):
    """Nearest neighbours for classes, averaged over the exact posterior of k.

    The parameters are the model settings of `bknn fit`, and None leaves one at its default or
    learns it. Columns without names are `x0`, `x1` and so on. `n_jobs` counts threads, -1 being
    all cores. The fitted `bknn_dask.Model` is `model_`.

    >>> BayesianKNNClassifier().fit([[0], [1], [9], [10]], ["a", "a", "b", "b"]).predict([[8]])
    array(['b'], dtype='<U1')
    """

    _task = "classification"

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit on `X` (n_samples, n_features) and `y` (n_samples,)."""
        features, labels = validate_data(self, X, y, dtype=np.float64)
        check_classification_targets(labels)
        self.classes_, codes = np.unique(labels, return_inverse=True)
        return self._fit(features, self._model_classes().take(codes))

    def _model_classes(self) -> pa.Array:
        """Text is trimmed and a blank is missing, so classes that would be lost go by number."""
        classes = self.classes_.tolist()
        distinct = {str(name).strip() for name in classes} - {""}
        return pa.array(classes if len(distinct) == len(classes) else range(len(classes)))

    def predict_proba(self, X: ArrayLike) -> Floats:
        """Of shape (n_samples, n_classes), in the order of `classes_`."""
        results = self._score(X)
        names = proba_names(self.model_.target.class_names)
        places = self.model_.target.encode(self._model_classes()).astype(int)
        return np.column_stack([results[names[place]].to_numpy() for place in places])

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The likeliest class of each row."""
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]


class BayesianKNNRegressor(RegressorMixin, _BayesianKNN):
    """Nearest neighbours for numbers, averaged over the exact posterior of k.

    The parameters are those of `BayesianKNNClassifier`.

    >>> X = np.linspace(0, 1, 50)[:, None]
    >>> BayesianKNNRegressor().fit(X, 2 * X[:, 0]).predict([[0.25]]).round(2)
    array([0.5])
    """

    _task = "regression"

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit on `X` (n_samples, n_features) and `y` (n_samples,)."""
        features, labels = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        return self._fit(features, pa.array(labels.astype(float)))

    def predict(self, X: ArrayLike, return_std: bool = False) -> Floats | tuple[Floats, Floats]:
        """The predictive mean, and on request its standard deviation: (n_samples,) each."""
        results = self._score(X)
        mean, sd = (np.array(results[name]).copy() for name in ("prediction", "prediction_sd"))
        return (mean, sd) if return_std else mean

    def predict_interval(self, X: ArrayLike, interval: float = 0.9) -> Floats:
        """The ends of the central predictive interval, of shape (n_samples, 2)."""
        results = self._score(X, interval)
        return np.column_stack([results["lower"], results["upper"]])
