"""The scikit-learn face: thin wrappers over the model that `bknn_dask.fit` makes.

docs/make_api.py writes the settings into the signature and the docstrings.
"""

from collections.abc import Iterable, Mapping, Sequence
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
        n_jobs: int | None = None,
        # The settings, from docs/make_api.py:
        likelihood: str | Density | None = None,
        guide: str | None = None,
        prior: Mapping[str, float] | Sequence[str] | str | None = None,
        hazard: float | None = None,
        outlier_prior: float | None = None,
        hazard_distance_rate: float | None = None,
        run_length_shape: float | None = None,
        run_length_table: Iterable[float] | str | None = None,
        run_start: str | None = None,
        max_neighbors: int | None = None,
        tail_tolerance: float | None = None,
        metric: str = "euclidean",
        minkowski_p: float | None = None,
        scaling: str | None = None,
        feature_weight: Mapping[str, float] | Sequence[str] | str | None = None,
        copies: str | None = None,
    ) -> None:
        self.n_jobs = n_jobs
        # The settings, from docs/make_api.py:
        self.likelihood = likelihood
        self.guide = guide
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
        self.copies = copies

    def __setstate__(self, state: dict[str, Any]) -> None:
        # One that an earlier release pickled lacks the parameters that have come since.
        super().__setstate__(_BayesianKNN().get_params() | state)

    def k_posterior(self, X: ArrayLike) -> Floats:
        """The posterior over k, the number of neighbours that are like each query.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The queries.

        Returns
        -------
        ndarray of shape (n_samples, m + 1)
            P(k) for k = 0..m. The last entry means "m or more".
        """
        lists = self._score(X)["k_posterior"].combine_chunks()
        return lists.flatten().to_numpy().reshape(len(lists), -1).copy()

    def kneighbors(
        self,
        X: ArrayLike | None = None,
        n_neighbors: int | None = None,
        return_distance: bool = True,
    ) -> tuple[Floats, Integers] | Integers:
        """The nearest training rows, under the model's own distance.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features), optional
            The queries. Without them, each training row gets its nearest others.
        n_neighbors : int, optional
            How many to find. Default: the model's m.
        return_distance : bool, default True
            Whether to give the distances too.

        Returns
        -------
        distances : ndarray of shape (n_samples, n_neighbors)
            Nearest first. Only with `return_distance`.
        rows : ndarray of shape (n_samples, n_neighbors)
            Their indices in the training set.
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
        if self.metric == "euclidean":  # the parameter's default, so it may not have been given
            del values["metric"]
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

    A setting that is None takes its default, or is learned. Columns without names are `x0`, `x1`
    and so on.

    Parameters
    ----------
    n_jobs : int, optional
        The threads to use, -1 being all cores. Default: 1.
    likelihood : str or Density, optional
        How labels vary within a run; it settles the task. Default: categorical, or for regression
        whichever of normal and linear predicts better. One of "categorical",
        "normal-known-variance", "normal", "linear", "poisson", "exponential", "student-t".
    guide : {"auto", "trees", "linear", "none"}, default "auto"
        The global model on which each query's prior is centred. auto takes the cheapest that
        held-out rows cannot tell from the best, and means none once a likelihood, a hazard or a
        prior is given.
    prior : dict of str to float, optional
        A setting of the likelihood's prior, in the target's units.
    hazard : float, optional
        The chance that a run ends at each gap. At least 1e-12 and under 1.
    outlier_prior : float, optional
        The chance that a query is like none of its neighbours. At least 0 and under 1.
    hazard_distance_rate : float, default 0.0
        How fast the hazard grows with the distance that a gap spans. At least 0.
    run_length_shape : float, optional
        Make run lengths negative binomial, with this shape and a mean of 1/hazard. A shape of 1 is
        the constant hazard. At least 0.001 and at most 1,000,000.
    run_length_table : list of float, optional
        The chances of run lengths 1, 2, 3 and so on, in place of a hazard.
    run_start : {"prior", "fresh"}, default "prior"
        Whether the run at the farthest neighbour is under way or begins there.
    max_neighbors : int, optional
        m, the neighbours looked at. Default: from the tail tolerance. At least 1 and at most
        10,000.
    tail_tolerance : float, default 0.001
        The prior chance of k >= m that an automatic m may leave. Such an m is at most 256, or 64
        for linear. Over 0 and under 1.
    metric : str, default "euclidean"
        The distance. haversine takes latitude, then longitude. One of "euclidean", "manhattan",
        "chebyshev", "minkowski", "cosine", "mahalanobis", "haversine".
    minkowski_p : float, default 2.0
        The power of the minkowski metric. At least 1 and at most 16.
    scaling : {"auto", "none", "standard", "learned", "curves"}, optional
        How features become a distance. auto takes the better of learned weights and learned curves,
        and means learned once a feature weight or a metric is given. Default: auto, or none for
        cosine, mahalanobis and haversine.
    feature_weight : dict of str to float, optional
        Multiplies a feature once it is scaled; 0 leaves it out of distances.
    copies : {"once", "each"}, optional
        Whether a training row that was copied counts as one neighbour, or each copy does. Default:
        once, unless a hazard is given.

    Attributes
    ----------
    model_ : Model
        The fitted model, which can be saved for `bknn score`.
    classes_ : ndarray
        The labels, sorted.
    n_features_in_ : int
        The number of columns that `fit` saw.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    Examples
    --------
    >>> BayesianKNNClassifier().fit([[0], [1], [9], [10]], ["a", "a", "b", "b"]).predict([[8]])
    array(['b'], dtype='<U1')
    """

    _task = "classification"

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit the model, learning what the parameters leave open.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The training rows: finite numbers.
        y : array-like of shape (n_samples,)
            The classes.

        Returns
        -------
        self
            The fitted estimator.
        """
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
        """The probability of each class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The queries.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            In the order of `classes_`.
        """
        results = self._score(X)
        names = proba_names(self.model_.target.class_names)
        places = self.model_.target.encode(self._model_classes()).astype(int)
        return np.column_stack([results[names[place]].to_numpy() for place in places])

    def predict(self, X: ArrayLike) -> np.ndarray:
        """The likeliest class of each query.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The queries.

        Returns
        -------
        ndarray of shape (n_samples,)
            Entries of `classes_`.
        """
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]


class BayesianKNNRegressor(RegressorMixin, _BayesianKNN):
    """Nearest neighbours for numbers, averaged over the exact posterior of k.

    A setting that is None takes its default, or is learned. Columns without names are `x0`, `x1`
    and so on.

    Parameters
    ----------
    n_jobs : int, optional
        The threads to use, -1 being all cores. Default: 1.
    likelihood : str or Density, optional
        How labels vary within a run; it settles the task. Default: categorical, or for regression
        whichever of normal and linear predicts better. One of "categorical",
        "normal-known-variance", "normal", "linear", "poisson", "exponential", "student-t".
    guide : {"auto", "trees", "linear", "none"}, default "auto"
        The global model on which each query's prior is centred. auto takes the cheapest that
        held-out rows cannot tell from the best, and means none once a likelihood, a hazard or a
        prior is given.
    prior : dict of str to float, optional
        A setting of the likelihood's prior, in the target's units.
    hazard : float, optional
        The chance that a run ends at each gap. At least 1e-12 and under 1.
    outlier_prior : float, optional
        The chance that a query is like none of its neighbours. At least 0 and under 1.
    hazard_distance_rate : float, default 0.0
        How fast the hazard grows with the distance that a gap spans. At least 0.
    run_length_shape : float, optional
        Make run lengths negative binomial, with this shape and a mean of 1/hazard. A shape of 1 is
        the constant hazard. At least 0.001 and at most 1,000,000.
    run_length_table : list of float, optional
        The chances of run lengths 1, 2, 3 and so on, in place of a hazard.
    run_start : {"prior", "fresh"}, default "prior"
        Whether the run at the farthest neighbour is under way or begins there.
    max_neighbors : int, optional
        m, the neighbours looked at. Default: from the tail tolerance. At least 1 and at most
        10,000.
    tail_tolerance : float, default 0.001
        The prior chance of k >= m that an automatic m may leave. Such an m is at most 256, or 64
        for linear. Over 0 and under 1.
    metric : str, default "euclidean"
        The distance. haversine takes latitude, then longitude. One of "euclidean", "manhattan",
        "chebyshev", "minkowski", "cosine", "mahalanobis", "haversine".
    minkowski_p : float, default 2.0
        The power of the minkowski metric. At least 1 and at most 16.
    scaling : {"auto", "none", "standard", "learned", "curves"}, optional
        How features become a distance. auto takes the better of learned weights and learned curves,
        and means learned once a feature weight or a metric is given. Default: auto, or none for
        cosine, mahalanobis and haversine.
    feature_weight : dict of str to float, optional
        Multiplies a feature once it is scaled; 0 leaves it out of distances.
    copies : {"once", "each"}, optional
        Whether a training row that was copied counts as one neighbour, or each copy does. Default:
        once, unless a hazard is given.

    Attributes
    ----------
    model_ : Model
        The fitted model, which can be saved for `bknn score`.
    n_features_in_ : int
        The number of columns that `fit` saw.
    feature_names_in_ : ndarray of str
        Their names, if they had any.

    Examples
    --------
    >>> X = np.linspace(0, 1, 50)[:, None]
    >>> BayesianKNNRegressor().fit(X, 2 * X[:, 0]).predict([[0.25]]).round(2)
    array([0.5])
    """

    _task = "regression"

    def fit(self, X: ArrayLike, y: ArrayLike) -> Self:
        """Fit the model, learning what the parameters leave open.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The training rows: finite numbers.
        y : array-like of shape (n_samples,)
            The numbers to predict.

        Returns
        -------
        self
            The fitted estimator.
        """
        features, labels = validate_data(self, X, y, dtype=np.float64, y_numeric=True)
        return self._fit(features, pa.array(labels.astype(float)))

    def predict(self, X: ArrayLike, return_std: bool = False) -> Floats | tuple[Floats, Floats]:
        """The predictive mean of each query.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The queries.
        return_std : bool, default False
            Whether to give the predictive standard deviation too.

        Returns
        -------
        mean : ndarray of shape (n_samples,)
            The predictions.
        sd : ndarray of shape (n_samples,)
            Only with `return_std`.
        """
        results = self._score(X)
        mean, sd = (np.array(results[name]).copy() for name in ("prediction", "prediction_sd"))
        return (mean, sd) if return_std else mean

    def predict_interval(self, X: ArrayLike, interval: float = 0.9) -> Floats:
        """The central predictive interval of each query.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The queries.
        interval : float, default 0.9
            The probability that it holds.

        Returns
        -------
        ndarray of shape (n_samples, 2)
            Its lower and upper ends.
        """
        results = self._score(X, interval)
        return np.column_stack([results["lower"], results["upper"]])
