"""The scikit-learn estimators, which are thin wrappers over the model that `bknn_dask.fit` makes.

docs/make_api.py writes the settings into the signature and the docstrings.
"""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from numbers import Integral
from typing import Any, ClassVar, Self

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import ArrayLike
from scipy import sparse

from bknn_dask.arrays import Floats, Integers, Mask
from bknn_dask.cores import serial_blas, usable_cores
from bknn_dask.errors import InputError
from bknn_dask.extras import require
from bknn_dask.learning.fit import fit_table
from bknn_dask.learning.leave_one_out import leave_one_out
from bknn_dask.model.metrics import NO_DIRECTION
from bknn_dask.model.queries import scored_rows
from bknn_dask.model.results import proba_names
from bknn_dask.neighbors.index import without_self
from bknn_dask.posterior.likelihoods.tabulated import Density
from bknn_dask.settings.job import ColumnSettings
from bknn_dask.settings.model import ModelSettings, Task
from bknn_dask.settings.scikit_learn import model_values
from bknn_dask.tables.memory import computed, to_arrow
from bknn_dask.values.names import locate

require("sklearn", "sklearn")

from sklearn import get_config  # noqa: E402
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin, clone  # noqa: E402
from sklearn.utils import Tags, check_consistent_length  # noqa: E402
from sklearn.utils.multiclass import check_classification_targets  # noqa: E402
from sklearn.utils.validation import check_is_fitted, validate_data  # noqa: E402

from bknn_dask import estimator_inputs as inputs  # noqa: E402

__all__ = ["BayesianKNNClassifier", "BayesianKNNRegressor"]


class _BayesianKNN(BaseEstimator):
    _task: ClassVar[Task]
    # With metadata routing on, groups go only to the splitter unless `set_fit_request` asks.
    __metadata_request__fit: ClassVar = {"groups": False}

    def __init__(
        self,
        n_neighbors: int | None = None,
        *,
        weights: str | None = "uniform",
        algorithm: str = "auto",
        leaf_size: int = 30,
        p: float | None = 2,
        metric_params: dict[str, Any] | None = None,
        n_jobs: int | None = None,
        # The settings, from docs/make_api.py:
        features: Iterable[str | int] | str | None = None,
        ignore: Iterable[str | int] | str | None = None,
        id_column: str | None = None,
        categorical: Iterable[str | int] | str | None = None,
        numeric: Iterable[str | int] | str | None = None,
        likelihood: str | Density | None = None,
        guide: str | None = None,
        preset: str | None = None,
        guide_columns: Iterable[str | int] | str | None = None,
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
        missing: str | None = None,
        copies: str | None = None,
        search: str | None = None,
        recall: float | None = None,
        holdout_by: str | None = None,
        class_weight: Mapping[str, float] | Sequence[str] | str | None = None,
        bounds: Sequence[float | None] | str | None = None,
        exposure: str | None = None,
    ) -> None:
        self.n_neighbors = n_neighbors
        self.weights = weights
        self.algorithm = algorithm
        self.leaf_size = leaf_size
        self.p = p
        self.metric_params = metric_params
        self.n_jobs = n_jobs
        # The settings, from docs/make_api.py:
        self.features = features
        self.ignore = ignore
        self.id_column = id_column
        self.categorical = categorical
        self.numeric = numeric
        self.likelihood = likelihood
        self.guide = guide
        self.preset = preset
        self.guide_columns = guide_columns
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
        self.missing = missing
        self.copies = copies
        self.search = search
        self.recall = recall
        self.holdout_by = holdout_by
        self.class_weight = class_weight
        self.bounds = bounds
        self.exposure = exposure

    def __setstate__(self, state: dict[str, Any]) -> None:
        # An estimator that an earlier release pickled lacks the parameters added since.
        defaults = _BayesianKNN(p=None if state.get("metric") == "minkowski" else 2).get_params()
        super().__setstate__(defaults | state)

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.input_tags.sparse = tags.input_tags.categorical = tags.input_tags.string = True
        tags.input_tags.allow_nan = self.missing in ("auto", "impute", "learn")
        tags.target_tags.multi_output = True
        return tags

    @property
    def effective_metric_(self) -> str:
        """The name of the metric that the model uses."""
        return str(self._model_settings().metric)

    @property
    def effective_metric_params_(self) -> dict[str, float]:
        """The power `p` if the metric is minkowski, and otherwise nothing."""
        settings = self._model_settings()
        return {"p": settings.minkowski_p} if settings.metric == "minkowski" else {}

    def _model_settings(self) -> ModelSettings:
        check_is_fitted(self)
        return getattr(self, "estimators_", [self])[0].model_.settings

    def k_posterior(self, X: ArrayLike | None) -> Floats | list[Floats]:
        """Return the posterior over k, the number of neighbours that are like each query.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features), or None
            The queries. With None, each training row is left out in turn.

        Returns
        -------
        ndarray of shape (n_samples, m + 1)
            P(k) for k = 0..m. The last entry means "m or more". With several targets, a list.
        """
        if hasattr(self, "estimators_"):
            return [each.k_posterior(X) for each in self.estimators_]
        results = self._score(X)
        lists, scored = results["k_posterior"], _is_scored(results)
        width = pc.max(pc.list_value_length(lists)).as_py() or self.model_.m + 1
        posterior = np.zeros((len(lists), width), np.float32)
        posterior[scored] = pc.list_flatten(lists).to_numpy().reshape(-1, width)
        posterior[~scored, 0] = 1
        return posterior

    def kneighbors(
        self,
        X: ArrayLike | None = None,
        n_neighbors: int | None = None,
        return_distance: bool = True,
    ) -> tuple[Floats, Integers] | Integers:
        """Find the nearest training rows, under the model's own distance.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features), optional
            The queries. Without them, each training row gets its nearest others.
        n_neighbors : int, optional
            How many to find. Default: the estimator's `n_neighbors`, or else the model's m.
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
        if hasattr(self, "estimators_"):
            raise InputError("Each target has its own distance: call this on one of `estimators_`.")
        model, others = self.model_, X is None
        most = len(model.rows) - others
        count = self.n_neighbors if n_neighbors is None else n_neighbors
        count = min(model.m, most) if count is None else count
        if not isinstance(count, Integral) or not 1 <= count <= most:
            raise InputError(f"n_neighbors cannot be {count!r}: it should be from 1 to {most}.")
        count = int(count)
        if others:
            own = self._training_positions()
            features, scored = model.features[own], own >= 0
        else:
            matrices, reasons = zip(*map(model.encode, self._queries(X)), strict=True)
            _check_scored(errors := pa.concat_arrays(reasons))
            features, scored = np.vstack(matrices), scored_rows(errors)
        with serial_blas():
            found = model.kneighbors(features[scored], self._cores(), count + others)
        # An unscored row is equally far from all training rows, and ties go to the first.
        far = 1.0 if model.settings.metric == "cosine" else np.inf
        distances = np.full((len(scored), count), far)
        positions = np.tile(np.arange(count), (len(scored), 1))
        distances[scored], positions[scored] = (
            without_self(*found, own[scored]) if others else found
        )
        return (distances, model.rows[positions]) if return_distance else model.rows[positions]

    def kneighbors_graph(
        self, X: ArrayLike | None = None, n_neighbors: int | None = None, mode: str = "connectivity"
    ) -> sparse.csr_matrix | sparse.csr_array:
        """Return the graph from each query to its nearest training rows.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features), optional
            The queries. Without them, each training row gets its nearest others.
        n_neighbors : int, optional
            How many to find. Default: the estimator's `n_neighbors`, or else the model's m.
        mode : {"connectivity", "distance"}, default "connectivity"
            Whether an edge holds 1, or the model's distance.

        Returns
        -------
        sparse matrix of shape (n_samples, n_samples_fit_)
            The edges, in CSR format.
        """
        if mode not in ("connectivity", "distance"):
            raise InputError(f"mode cannot be {mode!r}: it should be 'connectivity' or 'distance'.")
        distances, rows = self.kneighbors(X, n_neighbors)
        edges = distances.ravel() if mode == "distance" else np.ones(rows.size)
        starts = np.arange(0, rows.size + 1, rows.shape[1])
        as_array = get_config().get("sparse_interface") == "sparray"
        return (sparse.csr_array if as_array else sparse.csr_matrix)(
            (edges, rows.ravel(), starts), shape=(len(rows), len(self._training_positions()))
        )

    def _fit_multi_output(self, X: Any, y: Any, groups: Any, weights: Any) -> bool:
        """Fit one estimator to each column of `y` if it has several, and return whether it has."""
        for name in [name for name in vars(self) if name.endswith("_")]:  # from an earlier fit
            delattr(self, name)
        if len(targets := inputs.target_columns(y)) < 2:
            return False
        X = computed(X)
        self.estimators_ = [clone(self).fit(X, labels, groups, weights) for labels in targets]
        for name in "n_features_in_", "feature_names_in_", "n_samples_fit_":
            if hasattr(self.estimators_[0], name):
                setattr(self, name, getattr(self.estimators_[0], name))
        return True

    def _labels(self, y: Any) -> np.ndarray:
        # scikit-learn would make floats of pandas' nullable integers.
        labels = None if y is None else np.asarray(y)
        return validate_data(self, y=labels, y_numeric=self._task == "regression")

    def _fit(self, X: Any, labels: pa.Array, groups: Any, weights: Any) -> Self:
        table = inputs.training_table(self, X)
        check_consistent_length(range(len(table)), range(len(labels)))
        settings, names = self._settings(table), table.column_names
        features = [names[i] for i in locate(names, settings.features).values()]
        inputs.check_cells(table, features, allow_missing=self.missing is not None)
        if settings.metric == "cosine" and settings.scaling in (None, "none"):
            labels = pc.if_else(inputs.zero_rows(table, features), None, labels)
        if settings.metric == "haversine":
            inputs.warn_of_radians(table, features)
        if groups is not None:
            if settings.holdout_by:
                raise InputError("Give either groups or holdout_by, not both.")
            column = to_arrow({"groups": groups})["groups"]
            check_consistent_length(range(len(table)), range(len(column)))
            table = table.append_column(name := _unused_name("groups", names), column)
            settings = settings.model_copy(update={"holdout_by": name})
        weightless = 0
        if weights is not None:
            weights = inputs.sample_weights(weights, len(table))
            table = table.append_column(name := _unused_name("sample_weight", names), [weights])
            settings = settings.model_copy(update={"sample_weight": name})
            weightless = int((weights == 0).sum())
        target = _unused_name("y", names)
        density = self.likelihood if isinstance(self.likelihood, Density) else None
        table = table.append_column(target, labels)
        self.model_ = fit_table(table, target, settings, cores=self._cores(), density=density)
        self.n_samples_fit_ = len(table)
        lost = len(table) - labels.null_count - weightless - len(self.model_.rows)
        if lost > 0 and self.missing != "skip":
            warnings.warn(
                f"Training rows with a value that cannot be read are left out: {lost:,}. "
                "The notes in `model_.describe()` give examples.",
                stacklevel=3,
            )
        return self

    def _settings(self, table: pa.Table) -> ModelSettings:
        """Return the model's settings. By default every column is a feature, even an id."""
        names = table.column_names
        values = model_values(self.get_params(deep=False), len(names))
        values = inputs.with_names(values, names) | {"task": self._task}
        values["missing"] = self.missing or "skip"
        if isinstance(self.likelihood, Density):
            del values["likelihood"]
        settings = ModelSettings.pick(values)
        ignored = set(locate(names, [*settings.ignore, *settings.side_columns]).values())
        if self.missing:  # a fold of a sparsely filled column may have no value at all
            ignored |= {i for i, each in enumerate(table.columns) if each.null_count == len(each)}
        rest = tuple(name for i, name in enumerate(names) if i not in ignored)
        return settings.model_copy(update={"features": settings.features or rest})

    def _queries(self, X: Any) -> Iterator[pa.Table]:
        model = self.model_
        for table in inputs.query_tables(self, X, model.batch_rows):
            allow_missing = model.settings.missing != "skip"
            inputs.check_cells(table, model.encoding.names, allow_missing=allow_missing)
            yield table

    def _score(self, X: Any, interval: float | None = None) -> pa.Table:
        """Return the result columns, with nulls for a zero vector or a row left out of the fit."""
        check_is_fitted(self)
        model, cores = self.model_, self._cores()
        if X is None:
            interval = ColumnSettings.parse({"interval": interval}).interval
            with serial_blas():
                results = leave_one_out(model, interval, cores)
            positions = self._training_positions()
            return results.take(pa.array(positions, mask=positions < 0))
        results = pa.concat_tables(
            model.predict(table, interval=interval, cores=cores) for table in self._queries(X)
        )
        _check_scored(results["error"])
        return results

    def _training_positions(self) -> Integers:
        """Return the model's index of each row that `fit` was given, or -1 for one it left out."""
        rows = self.model_.rows
        positions = np.full(getattr(self, "n_samples_fit_", len(rows)), -1)
        positions[rows] = np.arange(len(rows))
        return positions

    def _cores(self) -> int:
        jobs = 1 if self.n_jobs is None else self.n_jobs
        if not isinstance(jobs, Integral) or jobs == 0:
            raise InputError(
                f"n_jobs cannot be {jobs!r}: it should be a whole number other than 0."
            )
        return int(jobs) if jobs > 0 else max(usable_cores() + 1 + int(jobs), 1)


def _unused_name(name: str, names: list[str]) -> str:
    while name in map(str.lower, names):
        name += "_"
    return name


def _check_scored(errors: pa.Array | pa.ChunkedArray) -> None:
    """Raise for an unscored row. A zero vector under cosine passes, as it does in scikit-learn."""
    if (row := pc.index(pc.not_equal(errors, NO_DIRECTION), True).as_py()) >= 0:
        raise InputError(f"Row {row} cannot be scored: {errors[row]}.")


def _is_scored(results: pa.Table) -> Mask:
    return results["k_posterior"].is_valid().to_numpy()


def _column(results: pa.Table, name: str, overall: float) -> Floats:
    """Return a result column, with `overall`, a statistic of all labels, for unscored rows."""
    return np.where(_is_scored(results), results[name].to_numpy(), overall)


class BayesianKNNClassifier(ClassifierMixin, _BayesianKNN):
    """A nearest-neighbours classifier that averages over the exact posterior of k.

    A setting that is None takes its default, or is learned. Columns without names are `x0`, `x1`
    and so on, and a setting may also give a column's position. Missing values are refused
    unless `missing` is given.

    Parameters
    ----------
    n_neighbors : int, optional
        The default count of `kneighbors` and `kneighbors_graph`. Predictions average over k
        whatever it is; `max_neighbors` bounds that. Default: the model's m. At least 1.
    weights : {"uniform", "distance"}, default "uniform"
        No effect: the posterior weighs the neighbours.
    algorithm : {"auto", "ball_tree", "kd_tree", "brute"}, default "auto"
        No effect: the fit picks the index.
    leaf_size : int, default 30
        No effect. At least 1.
    p : float, default 2
        Another name for `minkowski_p`, which needs no `metric`. It is from 1 to 16, or infinite.
        Minkowski with p = 2 is as if no metric were given.
    metric_params : dict of str to Any, optional
        Minkowski's `p`, and its `w` with a weight for each feature. `V` and `VI` are ignored with a
        warning, since the fit estimates the covariance for mahalanobis.
    n_jobs : int, optional
        The threads to use, -1 being all cores. Default: 1.
    features : list of str, optional
        Feature columns. Default: all but the target.
    ignore : list of str, optional
        Columns that are not features.
    id_column : str, optional
        The column that names each training row wherever one is shown. It is not a feature, and no
        id may be missing or repeated.
    categorical : list of str, optional
        Features to treat as categories, even if they hold numbers or ids.
    numeric : list of str, optional
        Features to treat as numbers, even if they look like codes or hold words.
    likelihood : {"categorical"}, optional
        The distribution of labels among neighbours that are alike. Default: the fit chooses.
    guide : {"auto", "blend", "trees", "linear", "none"}, default "auto"
        The global model on whose prediction each query's prior is centred. auto is blend, or none
        with under 60 rows or once a likelihood, a hazard or a prior is given.
    preset : {"fast", "full"}, default "full"
        How much work the fit does. fast suits a first look or a grid search. Neither depends on the
        clock or the cores.
    guide_columns : list of str, optional
        Columns that hold your own model's prediction, or its probability for each class, to serve
        as the guide. In the training table they must be out of fold.
    prior : dict of str to float, optional
        A parameter of the likelihood's prior, in the target's units.
    hazard : float, optional
        The prior probability that a run ends at a neighbour. At least 1e-12 and under 1.
    outlier_prior : float, optional
        The prior probability that no neighbour is like the query. At least 0 and under 1.
    hazard_distance_rate : float, default 0.0
        How fast the hazard grows with the gap in distance between neighbours. At least 0.
    run_length_shape : float, optional
        Make run lengths negative binomial, with this shape and a mean of 1/hazard. A shape of 1 is
        the constant hazard. At least 0.001 and at most 1,000,000.
    run_length_table : list of float, optional
        The probabilities of run lengths 1, 2, 3 and so on, in place of a hazard.
    run_start : {"prior", "fresh"}, default "prior"
        Whether the run at the farthest neighbour is under way or begins there.
    max_neighbors : int, optional
        The largest k to consider, called m. Default: 24, 48 or 96 with a guide, and otherwise set
        by the tail tolerance. At least 1 and at most 10,000.
    tail_tolerance : float, default 0.001
        The default m is the least for which the prior probability of k >= m is below this, but at
        most 256, or 64 for linear. Over 0 and under 1.
    metric : str, default "euclidean"
        The distance between rows. haversine takes a latitude and a longitude, in that order unless
        their names say otherwise. One of "euclidean", "manhattan", "chebyshev", "minkowski",
        "cosine", "mahalanobis", "haversine".
    minkowski_p : float, default 2.0
        The power of the minkowski metric. At least 1 and at most 16.
    scaling : {"auto", "none", "standard", "learned", "curves"}, optional
        How features are scaled for the distance. auto takes the better of learned weights and
        learned curves, and means learned once a feature weight or a metric is given. Default: auto,
        or none for cosine, mahalanobis and haversine.
    feature_weight : dict of str to float, optional
        Multiplies a feature once it is scaled; 0 leaves it out of distances.
    missing : {"auto", "skip", "impute", "learn"}, optional
        What to do with a missing value: skip its row, impute the median or the commonest level, or
        learn from it as a value of its own. auto is learn for the columns that lack a value in
        training, and skip for the others or once a likelihood, a hazard or a prior is given.
        Default: missing values are refused, as by scikit-learn's own k-NN.
    copies : {"once", "each"}, optional
        Whether a training row and its duplicates count once as a neighbour, or each counts.
        Default: once, unless a hazard is given.
    search : {"exact", "approximate"}, default "exact"
        approximate finds most of the nearest rows, and can be many times as fast on embeddings. It
        needs the extra faiss.
    recall : float, default 0.95
        The share of the true m neighbours that an approximate search must find. Over 0 and at most
        1.
    holdout_by : str, optional
        Hold out together the training rows that share this column's value, or for a date or a time,
        whole periods. It is a feature only if it is named as one.
    class_weight : dict of str to float, optional
        Multiplies a class's probability, and so can change the prediction. The word balanced
        weights each class by the inverse of its frequency.
    bounds : str, optional
        Only for numbers: a classifier refuses it.
    exposure : str, optional
        Only for numbers: a classifier refuses it.

    Attributes
    ----------
    model_ : Model
        The fitted model, which can be saved for `bknn score`.
    estimators_ : list
        One estimator for each column of `y`, in place of `model_`, if `y` had several.
    classes_ : ndarray
        The labels, sorted.
    n_features_in_ : int
        The number of columns that `fit` saw.
    feature_names_in_ : ndarray of str
        Their names, if they had any.
    n_samples_fit_ : int
        The number of rows that `fit` saw.

    Examples
    --------
    >>> BayesianKNNClassifier().fit([[0], [1], [9], [10]], ["a", "a", "b", "b"]).predict([[8]])
    array(['b'], dtype='<U1')
    """

    _task = "classification"

    def __sklearn_tags__(self) -> Tags:
        tags = super().__sklearn_tags__()
        tags.classifier_tags.multi_label = True
        return tags

    @property
    def outputs_2d_(self) -> bool:
        """Whether `y` had several columns."""
        check_is_fitted(self)
        return hasattr(self, "estimators_")

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Fit the model, learning what the parameters leave open.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The training rows: an array, a sparse matrix or a data frame.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The classes. Each target gets a model of its own.
        groups : array-like of shape (n_samples,), optional
            Rows that share a value are held out together, as with `holdout_by`.
        sample_weight : array-like of shape (n_samples,), optional
            How much each row counts, relative to the others. A row of weight 0 is left out.

        Returns
        -------
        self
            The fitted estimator.
        """
        if self._fit_multi_output(X, y := computed(y), groups, sample_weight):
            self.classes_: Any = [each.classes_ for each in self.estimators_]
            return self
        labels = self._labels(y)
        if getattr(y, "dtype", None) != "category":
            check_classification_targets(labels)
        self.classes_, codes = np.unique(labels, return_inverse=True)
        return self._fit(X, self._model_classes().take(codes), groups, sample_weight)

    def _model_classes(self) -> pa.Array:
        """Return the classes as the model gets them: by number, if trimming would merge any."""
        classes = self.classes_.tolist()
        if len({str(name).strip() for name in classes} - {""}) < len(classes):
            return pa.array(range(len(classes)))
        return to_arrow({"y": classes})["y"].combine_chunks()

    def predict_proba(self, X: ArrayLike | None) -> Any:
        """Return the probability of each class.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features), or None
            The queries. With None, each training row is left out in turn.

        Returns
        -------
        ndarray of shape (n_samples, n_classes)
            In the order of `classes_`. With several targets, a list.
        """
        if hasattr(self, "estimators_"):
            return [each.predict_proba(X) for each in self.estimators_]
        results, model = self._score(X), self.model_
        shares = model.reference.sample.class_totals / model.reference.sample.class_totals.sum()
        # A class whose rows were all left out is unknown to the model, and has no chance.
        proba = np.zeros((len(results), len(self.classes_)))
        columns = {label: i for i, label in enumerate(self._model_classes().to_pylist())}
        known, names = model.target.classes, proba_names(model.target.class_names)
        for label, name, share in zip(known or (), names, shares, strict=True):
            proba[:, columns[label.as_py()]] = _column(results, name, share)
        return proba

    def predict(self, X: ArrayLike | None) -> np.ndarray:
        """Return the most probable class of each query.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features), or None
            The queries. With None, each training row is left out in turn.

        Returns
        -------
        ndarray of shape (n_samples,) or (n_samples, n_targets)
            Entries of `classes_`.
        """
        if hasattr(self, "estimators_"):
            return np.column_stack([each.predict(X) for each in self.estimators_])
        likeliest = self.predict_proba(X).argmax(axis=1)
        return self.classes_[likeliest]


class BayesianKNNRegressor(RegressorMixin, _BayesianKNN):
    """A nearest-neighbours regressor that averages over the exact posterior of k.

    A setting that is None takes its default, or is learned. Columns without names are `x0`, `x1`
    and so on, and a setting may also give a column's position. Missing values are refused
    unless `missing` is given.

    Parameters
    ----------
    n_neighbors : int, optional
        The default count of `kneighbors` and `kneighbors_graph`. Predictions average over k
        whatever it is; `max_neighbors` bounds that. Default: the model's m. At least 1.
    weights : {"uniform", "distance"}, default "uniform"
        No effect: the posterior weighs the neighbours.
    algorithm : {"auto", "ball_tree", "kd_tree", "brute"}, default "auto"
        No effect: the fit picks the index.
    leaf_size : int, default 30
        No effect. At least 1.
    p : float, default 2
        Another name for `minkowski_p`, which needs no `metric`. It is from 1 to 16, or infinite.
        Minkowski with p = 2 is as if no metric were given.
    metric_params : dict of str to Any, optional
        Minkowski's `p`, and its `w` with a weight for each feature. `V` and `VI` are ignored with a
        warning, since the fit estimates the covariance for mahalanobis.
    n_jobs : int, optional
        The threads to use, -1 being all cores. Default: 1.
    features : list of str, optional
        Feature columns. Default: all but the target.
    ignore : list of str, optional
        Columns that are not features.
    id_column : str, optional
        The column that names each training row wherever one is shown. It is not a feature, and no
        id may be missing or repeated.
    categorical : list of str, optional
        Features to treat as categories, even if they hold numbers or ids.
    numeric : list of str, optional
        Features to treat as numbers, even if they look like codes or hold words.
    likelihood : str or Density, optional
        The distribution of labels among neighbours that are alike. Default: the fit chooses. One of
        "normal-known-variance", "normal", "linear", "poisson", "exponential", "student-t".
    guide : {"auto", "blend", "trees", "linear", "none"}, default "auto"
        The global model on whose prediction each query's prior is centred. auto is blend, or none
        with under 60 rows or once a likelihood, a hazard or a prior is given.
    preset : {"fast", "full"}, default "full"
        How much work the fit does. fast suits a first look or a grid search. Neither depends on the
        clock or the cores.
    guide_columns : list of str, optional
        Columns that hold your own model's prediction, or its probability for each class, to serve
        as the guide. In the training table they must be out of fold.
    prior : dict of str to float, optional
        A parameter of the likelihood's prior, in the target's units.
    hazard : float, optional
        The prior probability that a run ends at a neighbour. At least 1e-12 and under 1.
    outlier_prior : float, optional
        The prior probability that no neighbour is like the query. At least 0 and under 1.
    hazard_distance_rate : float, default 0.0
        How fast the hazard grows with the gap in distance between neighbours. At least 0.
    run_length_shape : float, optional
        Make run lengths negative binomial, with this shape and a mean of 1/hazard. A shape of 1 is
        the constant hazard. At least 0.001 and at most 1,000,000.
    run_length_table : list of float, optional
        The probabilities of run lengths 1, 2, 3 and so on, in place of a hazard.
    run_start : {"prior", "fresh"}, default "prior"
        Whether the run at the farthest neighbour is under way or begins there.
    max_neighbors : int, optional
        The largest k to consider, called m. Default: 24, 48 or 96 with a guide, and otherwise set
        by the tail tolerance. At least 1 and at most 10,000.
    tail_tolerance : float, default 0.001
        The default m is the least for which the prior probability of k >= m is below this, but at
        most 256, or 64 for linear. Over 0 and under 1.
    metric : str, default "euclidean"
        The distance between rows. haversine takes a latitude and a longitude, in that order unless
        their names say otherwise. One of "euclidean", "manhattan", "chebyshev", "minkowski",
        "cosine", "mahalanobis", "haversine".
    minkowski_p : float, default 2.0
        The power of the minkowski metric. At least 1 and at most 16.
    scaling : {"auto", "none", "standard", "learned", "curves"}, optional
        How features are scaled for the distance. auto takes the better of learned weights and
        learned curves, and means learned once a feature weight or a metric is given. Default: auto,
        or none for cosine, mahalanobis and haversine.
    feature_weight : dict of str to float, optional
        Multiplies a feature once it is scaled; 0 leaves it out of distances.
    missing : {"auto", "skip", "impute", "learn"}, optional
        What to do with a missing value: skip its row, impute the median or the commonest level, or
        learn from it as a value of its own. auto is learn for the columns that lack a value in
        training, and skip for the others or once a likelihood, a hazard or a prior is given.
        Default: missing values are refused, as by scikit-learn's own k-NN.
    copies : {"once", "each"}, optional
        Whether a training row and its duplicates count once as a neighbour, or each counts.
        Default: once, unless a hazard is given.
    search : {"exact", "approximate"}, default "exact"
        approximate finds most of the nearest rows, and can be many times as fast on embeddings. It
        needs the extra faiss.
    recall : float, default 0.95
        The share of the true m neighbours that an approximate search must find. Over 0 and at most
        1.
    holdout_by : str, optional
        Hold out together the training rows that share this column's value, or for a date or a time,
        whole periods. It is a feature only if it is named as one.
    class_weight : dict of str to float, optional
        Only for classes: a regressor refuses it.
    bounds : "auto", "none" or pair of float or None, default "auto"
        The least and the most that the target can be, such as 0,100 or 0,inf. auto takes the bounds
        that the labels clearly show, and is none once a likelihood, a hazard or a prior is given.
    exposure : str, optional
        The column of the time or size that a count or an amount was observed over. Queries need it
        too, and the prediction is for their own.

    Attributes
    ----------
    model_ : Model
        The fitted model, which can be saved for `bknn score`.
    estimators_ : list
        One estimator for each column of `y`, in place of `model_`, if `y` had several.
    n_features_in_ : int
        The number of columns that `fit` saw.
    feature_names_in_ : ndarray of str
        Their names, if they had any.
    n_samples_fit_ : int
        The number of rows that `fit` saw.

    Examples
    --------
    >>> X = np.linspace(0, 1, 50)[:, None]
    >>> BayesianKNNRegressor().fit(X, 2 * X[:, 0]).predict([[0.25]]).round(2)
    array([0.5])
    """

    _task = "regression"

    def fit(
        self,
        X: ArrayLike,
        y: ArrayLike,
        groups: ArrayLike | None = None,
        sample_weight: ArrayLike | None = None,
    ) -> Self:
        """Fit the model, learning what the parameters leave open.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features)
            The training rows: an array, a sparse matrix or a data frame.
        y : array-like of shape (n_samples,) or (n_samples, n_targets)
            The numbers to predict. Each target gets a model of its own.
        groups : array-like of shape (n_samples,), optional
            Rows that share a value are held out together, as with `holdout_by`.
        sample_weight : array-like of shape (n_samples,), optional
            How much each row counts, relative to the others. A row of weight 0 is left out.

        Returns
        -------
        self
            The fitted estimator.
        """
        if self._fit_multi_output(X, y := computed(y), groups, sample_weight):
            return self
        return self._fit(X, pa.array(self._labels(y).astype(float)), groups, sample_weight)

    def predict(
        self, X: ArrayLike | None, return_std: bool = False
    ) -> Floats | tuple[Floats, Floats]:
        """Return the predictive mean of each query.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features), or None
            The queries. With None, each training row is left out in turn.
        return_std : bool, default False
            Whether to give the predictive standard deviation too.

        Returns
        -------
        mean : ndarray of shape (n_samples,) or (n_samples, n_targets)
            The predictions.
        sd : ndarray of the same shape
            Only with `return_std`.
        """
        if hasattr(self, "estimators_"):
            mean, sd = np.stack([each.predict(X, True) for each in self.estimators_], axis=-1)
        else:
            results, sample = self._score(X), self.model_.reference.sample
            mean = _column(results, "prediction", sample.mean)
            sd = _column(results, "prediction_sd", sample.spread)
        return (mean, sd) if return_std else mean

    def predict_interval(self, X: ArrayLike | None, interval: float = 0.9) -> Floats:
        """Return the central predictive interval of each query.

        Parameters
        ----------
        X : array-like of shape (n_samples, n_features), or None
            The queries. With None, each training row is left out in turn.
        interval : float, default 0.9
            The probability that the interval holds the true value.

        Returns
        -------
        ndarray of shape (n_samples, 2) or (n_samples, n_targets, 2)
            Its lower and upper ends.
        """
        if hasattr(self, "estimators_"):
            return np.stack([each.predict_interval(X, interval) for each in self.estimators_], 1)
        results = self._score(X, interval)
        low, high = np.quantile(
            self.model_.reference.labels, [(1 - interval) / 2, (1 + interval) / 2]
        )
        return np.column_stack([_column(results, "lower", low), _column(results, "upper", high)])
