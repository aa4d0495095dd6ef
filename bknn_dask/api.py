"""What the commands do, as Python calls.

docs/make_api.py writes the settings into each signature and docstring, from their declarations in
`settings/`. They are spelled out because an editor and a type checker read only the source.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from functools import wraps
from inspect import signature
from typing import TYPE_CHECKING, Any, Literal, ParamSpec, TypeVar

from bknn_dask.errors import InputError
from bknn_dask.job.cluster.frames import score_lazily
from bknn_dask.job.run import run_job
from bknn_dask.job.summary import Summary
from bknn_dask.job.training import check_apart, cluster_executor, read_training_table
from bknn_dask.learning.fit import fit_table
from bknn_dask.model.model import Model
from bknn_dask.posterior.likelihoods.tabulated import Density
from bknn_dask.progress import Progress, silent
from bknn_dask.settings.base import check_names
from bknn_dask.settings.job import JOB_GROUPS, ClusterSettings, ColumnSettings, JobSettings
from bknn_dask.settings.model import ModelSettings
from bknn_dask.settings.tables import TableSettings
from bknn_dask.storage import Location

if TYPE_CHECKING:
    from bknn_dask.job.cluster.connect import Client

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


def _suggesting_names(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Makes an unknown keyword an `InputError` that offers the nearest known one."""
    known = list(signature(function).parameters)

    @wraps(function)
    def checked(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        check_names(kwargs, known)
        return function(*args, **kwargs)

    return checked


def _check_one_cluster(client: "Client | None", scheduler: str | None) -> None:
    if client is not None and scheduler:
        raise InputError("Give either `client` or `scheduler`, not both.")


@_suggesting_names
def fit(
    train: Any,
    target: str | int,
    *,
    model: Location | None = None,
    client: "Client | None" = None,
    progress: Progress | None = None,
    # The settings, from docs/make_api.py:
    features: Iterable[str] | str | None = None,
    ignore: Iterable[str] | str | None = None,
    id_column: str | None = None,
    categorical: Iterable[str] | str | None = None,
    numeric: Iterable[str] | str | None = None,
    task: Literal["classification", "regression"] | None = None,
    likelihood: Literal[
        "categorical",
        "normal-known-variance",
        "normal",
        "linear",
        "poisson",
        "exponential",
        "student-t",
    ]
    | Density
    | None = None,
    guide: Literal["auto", "blend", "trees", "linear", "none"] | None = None,
    preset: Literal["fast", "full"] | None = None,
    guide_columns: Iterable[str] | str | None = None,
    prior: Mapping[str, float] | Sequence[str] | str | None = None,
    hazard: float | None = None,
    outlier_prior: float | None = None,
    hazard_distance_rate: float | None = None,
    run_length_shape: float | None = None,
    run_length_table: Iterable[float] | str | None = None,
    run_start: Literal["prior", "fresh"] | None = None,
    max_neighbors: int | None = None,
    tail_tolerance: float | None = None,
    metric: Literal[
        "euclidean", "manhattan", "chebyshev", "minkowski", "cosine", "mahalanobis", "haversine"
    ]
    | None = None,
    minkowski_p: float | None = None,
    scaling: Literal["auto", "none", "standard", "learned", "curves"] | None = None,
    feature_weight: Mapping[str, float] | Sequence[str] | str | None = None,
    missing: Literal["auto", "skip", "impute", "learn"] | None = None,
    copies: Literal["once", "each"] | None = None,
    search: Literal["exact", "approximate"] | None = None,
    recall: float | None = None,
    holdout_by: str | None = None,
    class_weight: Mapping[str, float] | Sequence[str] | str | None = None,
    bounds: Sequence[float | None] | str | None = None,
    sample_weight: str | None = None,
    exposure: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    header_line: int | None = None,
    quote_escape: Literal["double", "backslash", "none"] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    na_values: Iterable[str] | str | None = None,
    cores: int | None = None,
    scheduler: str | None = None,
    retries: int | None = None,
    connect_timeout: float | None = None,
    stall_timeout: float | None = None,
) -> Model:
    """Fit a model to a training table, as `bknn fit` does. It needs no cluster.

    A setting that is None is not given: it takes its default, or is learned.

    Parameters
    ----------
    train : path, list of paths, or table
        Files, folders, globs or URLs, in Parquet or CSV; or an Arrow, pandas, Polars or Dask
        table, or a dict of columns.
    target : str or int
        The column to predict.
    model : path, optional
        Where to save the model.
    client : distributed.Client, optional
        The cluster to fit on, which is left open. Default: `scheduler`, or threads.
    progress : callable, optional
        Called with a stage's name, the amount of it that is done, and its total.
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
    task : {"classification", "regression"}, optional
        Default: classification for text, booleans and at most 20 distinct whole numbers, else
        regression.
    likelihood : str or Density, optional
        The distribution of labels within a run of similar neighbours. It implies the task. Default:
        categorical, or for regression the better of normal and linear, or poisson with an exposure.
        One of "categorical", "normal-known-variance", "normal", "linear", "poisson", "exponential",
        "student-t".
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
    missing : {"auto", "skip", "impute", "learn"}, default "auto"
        What to do with a missing value: skip its row, impute the median or the commonest level, or
        learn from it as a value of its own. auto is learn for the columns that lack a value in
        training, and skip for the others or once a likelihood, a hazard or a prior is given.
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
    bounds : "auto", "none" or pair of float or None, default "auto"
        The least and the most that the target can be, such as 0,100 or 0,inf. auto takes the bounds
        that the labels clearly show, and is none once a likelihood, a hazard or a prior is given.
    sample_weight : str, optional
        The column that says how much each training row counts, relative to the others. A row of
        weight 0 is left out.
    exposure : str, optional
        The column of the time or size that a count or an amount was observed over. Queries need it
        too, and the prediction is for their own.
    delimiter : str, optional
        What separates fields: comma, semicolon, tab, bar or one character.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        The text encoding, such as utf-8, utf-16, cp1252 or shift-jis.
    header_line : int, optional
        The line that holds the column names, counted from 1. At least 1 and at most 1,000.
    quote_escape : {"double", "backslash", "none"}, optional
        How a quote is written inside a quoted field. With none, no field is quoted.
    date_order : {"dmy", "mdy"}, optional
        Whether the day or the month comes first in dates like 01/02/2024.
    na_values : list of str, optional
        Spellings of a missing value in any feature or label, such as NA or -999. A model remembers
        those that it was fitted with.
    cores : int, optional
        Local cores to use. Default: all usable ones. At least 1 and at most 4,096.
    scheduler : str, optional
        The address of a running Dask cluster. Default: use this machine.
    retries : int, default 5
        How often to retry a failure that may pass. At least 0 and at most 100.
    connect_timeout : float, default 60
        Seconds to keep trying to reach the scheduler. Over 0 and at most 604,800.
    stall_timeout : float, default 900
        Seconds without progress in any task that end the run. Over 0 and at most 604,800.

    Returns
    -------
    Model
        The fitted model.

    Raises
    ------
    InputError
        If a setting or the table is wrong.
    RunError
        If the storage or the cluster failed.

    Examples
    --------
    >>> train = {"x": [0.0, 0.1, 0.9, 1.0], "y": ["a", "a", "b", "b"]}
    >>> model = fit(train, "y", hazard=0.2)
    >>> model.predict({"x": [0.95]})["prediction"].to_pylist()
    ['b']
    """
    given = dict(locals())
    density = given.pop("likelihood") if isinstance(likelihood, Density) else None
    settings, reading = ModelSettings.pick(given), TableSettings.pick(given)
    cluster, target = ClusterSettings.pick(given), str(target)
    _check_one_cluster(client, scheduler)
    if model is not None:
        check_apart(train, model)
    table, notes = read_training_table(train, target, settings, reading, cluster.retries)
    fitted = fit_table(
        table,
        target,
        settings,
        cores=cluster.cores,
        progress=progress,
        density=density,
        notes=notes,
        na_values=reading.na_values,
        executor=cluster_executor(cluster, client),
    )
    if model is not None:
        fitted.save(model)
    return fitted


@_suggesting_names
def score(
    inputs: Location | Sequence[Location],
    model: Model | Location | None = None,
    output: Location | None = None,
    *,
    train: Location | None = None,
    target: str | None = None,
    client: "Client | None" = None,
    progress: Progress | None = None,
    # The settings, from docs/make_api.py:
    keep: Iterable[str] | str | None = None,
    labels: str | None = None,
    interval: float | None = None,
    quantiles: Iterable[float] | str | None = None,
    prediction_set: float | None = None,
    neighbor_rows: int | None = None,
    omit: Iterable[str] | str | None = None,
    include: Iterable[str] | str | None = None,
    cores: int | None = None,
    scheduler: str | None = None,
    retries: int | None = None,
    connect_timeout: float | None = None,
    stall_timeout: float | None = None,
    fail_on: Iterable[str] | str | None = None,
    partition_rows: int | None = None,
    overwrite: bool | None = None,
    on_new_model: Literal["refuse", "keep"] | None = None,
    prune: bool | None = None,
    max_unscored: float | None = None,
    lease_timeout: int | None = None,
    features: Iterable[str] | str | None = None,
    ignore: Iterable[str] | str | None = None,
    id_column: str | None = None,
    categorical: Iterable[str] | str | None = None,
    numeric: Iterable[str] | str | None = None,
    task: Literal["classification", "regression"] | None = None,
    likelihood: Literal[
        "categorical",
        "normal-known-variance",
        "normal",
        "linear",
        "poisson",
        "exponential",
        "student-t",
    ]
    | None = None,
    guide: Literal["auto", "blend", "trees", "linear", "none"] | None = None,
    preset: Literal["fast", "full"] | None = None,
    guide_columns: Iterable[str] | str | None = None,
    prior: Mapping[str, float] | Sequence[str] | str | None = None,
    hazard: float | None = None,
    outlier_prior: float | None = None,
    hazard_distance_rate: float | None = None,
    run_length_shape: float | None = None,
    run_length_table: Iterable[float] | str | None = None,
    run_start: Literal["prior", "fresh"] | None = None,
    max_neighbors: int | None = None,
    tail_tolerance: float | None = None,
    metric: Literal[
        "euclidean", "manhattan", "chebyshev", "minkowski", "cosine", "mahalanobis", "haversine"
    ]
    | None = None,
    minkowski_p: float | None = None,
    scaling: Literal["auto", "none", "standard", "learned", "curves"] | None = None,
    feature_weight: Mapping[str, float] | Sequence[str] | str | None = None,
    missing: Literal["auto", "skip", "impute", "learn"] | None = None,
    copies: Literal["once", "each"] | None = None,
    search: Literal["exact", "approximate"] | None = None,
    recall: float | None = None,
    holdout_by: str | None = None,
    class_weight: Mapping[str, float] | Sequence[str] | str | None = None,
    bounds: Sequence[float | None] | str | None = None,
    sample_weight: str | None = None,
    exposure: str | None = None,
    delimiter: str | None = None,
    decimal: Literal[".", ","] | None = None,
    encoding: str | None = None,
    header_line: int | None = None,
    quote_escape: Literal["double", "backslash", "none"] | None = None,
    date_order: Literal["dmy", "mdy"] | None = None,
    na_values: Iterable[str] | str | None = None,
) -> Summary:
    """Score files into a folder of Parquet parts, as `bknn score` does.

    Calling again resumes the job, or scores the files that are new or have changed. A setting that
    is None is not given. Those that shape a model need `train`.

    Parameters
    ----------
    inputs : path or list of paths
        Files, folders, globs or URLs, in Parquet or CSV.
    model : Model or path, optional
        A fitted model, or its file.
    output : path
        The folder for the results.
    train : path, optional
        A table to fit a model to, in place of `model`.
    target : str, optional
        The column of `train` to predict.
    client : distributed.Client, optional
        The cluster to run on, which is left open. Default: `scheduler`, or a local one.
    progress : callable, optional
        Called with a stage's name, the amount of it that is done, and its total.
    keep : list of str, optional
        Input columns to carry into the output unchanged.
    labels : str, optional
        The column of true labels; adds the diagnostic columns.
    interval : float, optional
        Adds a central predictive interval with this probability. Over 0 and under 1.
    quantiles : list of float, optional
        Adds these quantiles of the predictive distribution, such as 0.1,0.5.
    prediction_set : float, optional
        For classes, adds the labels, likeliest first, that hold the true one with this probability.
        Over 0 and under 1.
    neighbor_rows : int, optional
        Adds the row numbers and distances of this many nearest training rows. The optional lists of
        neighbours are as long, or else 5. At least 1 and at most 10,000.
    omit : list of str, optional
        Result columns to leave out, such as k_posterior.
    include : list of str, optional
        Optional columns to add: neighbor_ids, neighbor_labels, neighbor_weights, neighbor_share,
        effective_neighbors, novelty or model_checksum.
    cores : int, optional
        Local cores to use. Default: all usable ones. At least 1 and at most 4,096.
    scheduler : str, optional
        The address of a running Dask cluster. Default: use this machine.
    retries : int, default 5
        How often to retry a failure that may pass. At least 0 and at most 100.
    connect_timeout : float, default 60
        Seconds to keep trying to reach the scheduler. Over 0 and at most 604,800.
    stall_timeout : float, default 900
        Seconds without progress in any task that end the run. Over 0 and at most 604,800.
    fail_on : list of str, optional
        The alerts, of drift and accuracy, that give exit status 3 once the output is complete. In
        Python, read the result's alerts.
    partition_rows : int, optional
        The most rows in a task. Default: 100,000, or fewer for a costly model. At least 1 and at
        most 1,000,000,000.
    overwrite : bool, default False
        Replace the output of a different job.
    on_new_model : {"refuse", "keep"}, default "refuse"
        What to do if another model scored the output. With keep, its rows stay, and every row has a
        model_checksum.
    prune : bool, default False
        Delete the results of files that have left the input.
    max_unscored : float, default 0.5
        Fail if more than this share of the new rows cannot be scored. At least 0 and at most 1.
    lease_timeout : int, default 60
        Seconds after which a silent run's output may be taken over. At least 2 and at most 604,800.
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
    task : {"classification", "regression"}, optional
        Default: classification for text, booleans and at most 20 distinct whole numbers, else
        regression.
    likelihood : str, optional
        The distribution of labels within a run of similar neighbours. It implies the task. Default:
        categorical, or for regression the better of normal and linear, or poisson with an exposure.
        One of "categorical", "normal-known-variance", "normal", "linear", "poisson", "exponential",
        "student-t".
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
    missing : {"auto", "skip", "impute", "learn"}, default "auto"
        What to do with a missing value: skip its row, impute the median or the commonest level, or
        learn from it as a value of its own. auto is learn for the columns that lack a value in
        training, and skip for the others or once a likelihood, a hazard or a prior is given.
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
    bounds : "auto", "none" or pair of float or None, default "auto"
        The least and the most that the target can be, such as 0,100 or 0,inf. auto takes the bounds
        that the labels clearly show, and is none once a likelihood, a hazard or a prior is given.
    sample_weight : str, optional
        The column that says how much each training row counts, relative to the others. A row of
        weight 0 is left out.
    exposure : str, optional
        The column of the time or size that a count or an amount was observed over. Queries need it
        too, and the prediction is for their own.
    delimiter : str, optional
        What separates fields: comma, semicolon, tab, bar or one character.
    decimal : {".", ","}, optional
        The decimal mark.
    encoding : str, optional
        The text encoding, such as utf-8, utf-16, cp1252 or shift-jis.
    header_line : int, optional
        The line that holds the column names, counted from 1. At least 1 and at most 1,000.
    quote_escape : {"double", "backslash", "none"}, optional
        How a quote is written inside a quoted field. With none, no field is quoted.
    date_order : {"dmy", "mdy"}, optional
        Whether the day or the month comes first in dates like 01/02/2024.
    na_values : list of str, optional
        Spellings of a missing value in any feature or label, such as NA or -999. A model remembers
        those that it was fitted with.

    Returns
    -------
    Summary
        What was done, and what the folder now holds.

    Raises
    ------
    InputError
        If the call or its input is wrong, so that a retry will not help.
    RunError
        If the job failed, and the same call will resume it.

    Examples
    --------
    >>> import pyarrow as pa, pyarrow.parquet as pq
    >>> pq.write_table(pa.table({"id": [7, 8], "x": [0.05, 0.95]}), "new.parquet")
    >>> model = fit({"x": [0.0, 0.1, 0.9, 1.0], "y": ["a", "a", "b", "b"]}, "y", hazard=0.2)
    >>> score("new.parquet", model, "new-scores", keep=["id"]).rows
    2
    >>> pq.read_table("new-scores", columns=["id", "prediction"]).to_pydict()
    {'id': [7, 8], 'prediction': ['a', 'b']}
    """
    given = dict(locals())
    fitted = given.pop("model") if isinstance(model, Model) else None
    settings = JobSettings.parse(
        {n: given.get(n) for each in JOB_GROUPS for n in each.model_fields}
    )
    _check_one_cluster(client, scheduler)
    return run_job(settings, progress or silent, fitted=fitted, client=client)


@_suggesting_names
def score_frame(
    frame: Any,
    model: Model | Location,
    *,
    # The settings, from docs/make_api.py:
    keep: Iterable[str] | str | None = None,
    labels: str | None = None,
    interval: float | None = None,
    quantiles: Iterable[float] | str | None = None,
    prediction_set: float | None = None,
    neighbor_rows: int | None = None,
    omit: Iterable[str] | str | None = None,
    include: Iterable[str] | str | None = None,
) -> Any:
    """Score a Dask DataFrame lazily. It needs the extra `dataframe`.

    Nothing runs until the result is computed, on the caller's own client or scheduler.

    Parameters
    ----------
    frame : dask.dataframe.DataFrame
        The queries.
    model : Model or path
        A fitted model, or its file.
    keep : list of str, optional
        Input columns to carry into the output unchanged.
    labels : str, optional
        The column of true labels; adds the diagnostic columns.
    interval : float, optional
        Adds a central predictive interval with this probability. Over 0 and under 1.
    quantiles : list of float, optional
        Adds these quantiles of the predictive distribution, such as 0.1,0.5.
    prediction_set : float, optional
        For classes, adds the labels, likeliest first, that hold the true one with this probability.
        Over 0 and under 1.
    neighbor_rows : int, optional
        Adds the row numbers and distances of this many nearest training rows. The optional lists of
        neighbours are as long, or else 5. At least 1 and at most 10,000.
    omit : list of str, optional
        Result columns to leave out, such as k_posterior.
    include : list of str, optional
        Optional columns to add: neighbor_ids, neighbor_labels, neighbor_weights, neighbor_share,
        effective_neighbors, novelty or model_checksum.

    Returns
    -------
    dask.dataframe.DataFrame
        The results, with the index and partitions of `frame`. `k_posterior` is an Arrow list
        column, which pandas reads back from Parquet only with `dtype_backend="pyarrow"`.

    Examples
    --------
    >>> import dask.dataframe as dd
    >>> model = fit({"x": [0.0, 0.1, 0.9, 1.0], "y": ["a", "a", "b", "b"]}, "y", hazard=0.2)
    >>> frame = dd.from_dict({"x": [0.05, 0.95]}, npartitions=2)
    >>> score_frame(frame, model)["prediction"].compute().tolist()
    ['a', 'b']
    """
    return score_lazily(frame, model, ColumnSettings.pick(locals()))
