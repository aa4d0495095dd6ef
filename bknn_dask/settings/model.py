"""The settings that define a model."""

import math
from collections.abc import Iterable, Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from bknn_dask.limits import MAX_NEIGHBORS
from bknn_dask.settings.base import (
    CommaSeparated,
    Name,
    Names,
    NameValuePairs,
    Settings,
    split_pairs,
)
from bknn_dask.spelling import option, spelled

Task = Literal["classification", "regression"]
LikelihoodName = Literal[
    "categorical",
    "normal-known-variance",
    "normal",
    "linear",
    "poisson",
    "exponential",
    "student-t",
]
MetricName = Literal[
    "euclidean", "manhattan", "chebyshev", "minkowski", "cosine", "mahalanobis", "haversine"
]
Scaling = Literal["auto", "none", "standard", "learned", "curves"]
GuideName = Literal["auto", "blend", "trees", "linear", "none"]
Missing = Literal["auto", "skip", "impute", "learn"]
Copies = Literal["once", "each"]
_PriorValue = Annotated[float, Field(allow_inf_nan=True)]  # the likelihood checks its own keys
_Weight = Annotated[float, Field(ge=0, le=1e12)]
_ClassWeight = Annotated[float, Field(ge=1e-12, le=1e12)]


def _balanced_or_pairs(value: Any) -> Any:
    if isinstance(value, Mapping):  # whose keys may be the classes themselves
        return {str(name): weight for name, weight in value.items()}
    return "balanced" if value in ("balanced", ["balanced"], ("balanced",)) else split_pairs(value)


def _word_or_ends(value: Any) -> Any:
    """Read `LOW,HIGH` or a pair. An end that is None, empty or infinite is open."""
    if isinstance(value, str) and value in ("auto", "none"):
        return value
    ends = value.split(",") if isinstance(value, str) else value
    try:
        low, high = ends if isinstance(ends, Iterable) else ()
        low, high = (
            unbounded if str(end).strip().lower() in ("", "none") else float(end)
            for end, unbounded in ((low, -math.inf), (high, math.inf))
        )
    except (TypeError, ValueError):
        raise ValueError("it should be auto, none, or two ends such as 0,100 or 0,inf") from None
    if not low < high:
        raise ValueError("the lower end should be under the upper one")
    return tuple(None if math.isinf(end) else end for end in (low, high))


Ends = tuple[float | None, float | None]


class ModelSettings(Settings):
    """A hazard, outlier prior or prior setting that is not given is learned."""

    features: Names = Field((), description="Feature columns. Default: all but the target.")
    ignore: Names = Field((), description="Columns that are not features.")
    id_column: Name | None = Field(
        None,
        description="The column that names each training row wherever one is shown. It is not a "
        "feature, and no id may be missing or repeated.",
    )
    categorical: Names = Field(
        (), description="Features to treat as categories, even if they hold numbers or ids."
    )
    numeric: Names = Field(
        (), description="Features to treat as numbers, even if they look like codes or hold words."
    )
    task: Task | None = Field(
        None,
        description="Default: classification for text, booleans and at most 20 distinct whole "
        "numbers, else regression.",
    )
    likelihood: LikelihoodName | None = Field(
        None,
        description="The distribution of labels within a run of similar neighbours. It implies the "
        "task. Default: categorical, or for regression the better of normal and linear, "
        "or poisson with an exposure.",
    )
    guide: GuideName = Field(
        "auto",
        description="The global model on whose prediction each query's prior is centred. auto is "
        "blend, or none with under 60 rows or once a likelihood, a hazard or a prior is given.",
    )
    preset: Literal["fast", "full"] = Field(
        "full",
        description="How much work the fit does. fast suits a first look or a grid search. Neither "
        "depends on the clock or the cores.",
    )
    guide_columns: Names = Field(
        (),
        description="Columns that hold your own model's prediction, or its probability for each "
        "class, to serve as the guide. In the training table they must be out of fold.",
    )
    prior: Annotated[dict[str, _PriorValue], NameValuePairs] = Field(
        {}, description="A parameter of the likelihood's prior, in the target's units."
    )
    hazard: float | None = Field(
        None, ge=1e-12, lt=1, description="The prior probability that a run ends at a neighbour."
    )
    outlier_prior: float | None = Field(
        None, ge=0, lt=1, description="The prior probability that no neighbour is like the query."
    )
    hazard_distance_rate: float = Field(
        0.0,
        ge=0,
        description="How fast the hazard grows with the gap in distance between neighbours.",
    )
    run_length_shape: float | None = Field(
        None,
        ge=1e-3,
        le=1e6,
        description="Make run lengths negative binomial, with this shape and a mean of 1/hazard. "
        "A shape of 1 is the constant hazard.",
    )
    run_length_table: Annotated[tuple[_Weight, ...], CommaSeparated] = Field(
        (), description="The probabilities of run lengths 1, 2, 3 and so on, in place of a hazard."
    )
    run_start: Literal["prior", "fresh"] = Field(
        "prior",
        description="Whether the run at the farthest neighbour is under way or begins there.",
    )
    max_neighbors: int | None = Field(
        None,
        ge=1,
        le=MAX_NEIGHBORS,
        description="The largest k to consider, called m. Default: 24, 48 or 96 with a guide, and "
        "otherwise set by the tail tolerance.",
    )
    tail_tolerance: float = Field(
        0.001,
        gt=0,
        lt=1,
        description="The default m is the least for which the prior probability of k >= m is below "
        "this, but at most 256, or 64 for linear.",
    )
    metric: MetricName = Field(
        "euclidean",
        description="The distance between rows. haversine takes a latitude and a longitude, in "
        "that order unless their names say otherwise.",
    )
    minkowski_p: float = Field(2.0, ge=1, le=16, description="The power of the minkowski metric.")
    scaling: Scaling | None = Field(
        None,
        description="How features are scaled for the distance. auto takes the better of learned "
        "weights and learned curves, and means learned once a feature weight or a metric is given. "
        "Default: auto, or none for cosine, mahalanobis and haversine.",
    )
    feature_weight: Annotated[dict[Name, _Weight], NameValuePairs] = Field(
        {}, description="Multiplies a feature once it is scaled; 0 leaves it out of distances."
    )
    missing: Missing = Field(
        "auto",
        description="What to do with a missing value: skip its row, impute the median or the "
        "commonest level, or learn from it as a value of its own. auto is learn for the columns "
        "that lack a value in training, and skip for the others or once a likelihood, a hazard or "
        "a prior is given.",
    )
    copies: Copies | None = Field(
        None,
        description="Whether a training row and its duplicates count once as a neighbour, or each "
        "counts. Default: once, unless a hazard is given.",
    )
    search: Literal["exact", "approximate"] = Field(
        "exact",
        description="approximate finds most of the nearest rows, and can be many times as fast on "
        "embeddings. It needs the extra faiss.",
    )
    recall: float = Field(
        0.95,
        gt=0,
        le=1,
        description="The share of the true m neighbours that an approximate search must find.",
    )
    holdout_by: Name | None = Field(
        None,
        description="Hold out together the training rows that share this column's value, or for a "
        "date or a time, whole periods. It is a feature only if it is named as one.",
    )
    class_weight: Annotated[
        dict[str, _ClassWeight] | Literal["balanced"], BeforeValidator(_balanced_or_pairs)
    ] = Field(
        {},
        description="Multiplies a class's probability, and so can change the prediction. The word "
        "balanced weights each class by the inverse of its frequency.",
    )
    bounds: Annotated[Literal["auto", "none"] | Ends, BeforeValidator(_word_or_ends)] = Field(
        "auto",
        description="The least and the most that the target can be, such as 0,100 or 0,inf. auto "
        "takes the bounds that the labels clearly show, and is none once a likelihood, a hazard or "
        "a prior is given.",
    )
    sample_weight: Name | None = Field(
        None,
        description="The column that says how much each training row counts, relative to the "
        "others. A row of weight 0 is left out.",
    )
    exposure: Name | None = Field(
        None,
        description="The column of the time or size that a count or an amount was observed over. "
        "Queries need it too, and the prediction is for their own.",
    )

    @property
    def implied_task(self) -> Task | None:
        """This is the task that the settings fix, or None if the labels must decide it."""
        if self.likelihood is None:
            is_of_numbers = self.exposure or isinstance(self.bounds, tuple)
            return "regression" if is_of_numbers else self.task
        return "classification" if self.likelihood == "categorical" else "regression"

    @property
    def states_hazard(self) -> bool:
        runs = self.run_length_shape or self.run_length_table
        return bool(self.hazard or self.hazard_distance_rate or runs)

    @property
    def states_model(self) -> bool:
        """This is true where a likelihood, a hazard or a prior is given, which `auto` respects."""
        return bool(self.likelihood or self.prior or self.states_hazard)

    @property
    def counts_once(self) -> bool:
        """This is true where a row and its duplicates are to count as one neighbour."""
        return self.copies == "once" if self.copies else not self.states_hazard

    @property
    def names_guide(self) -> bool:
        return self.guide not in ("auto", "none") or bool(self.guide_columns)

    @property
    def guide_name(self) -> str:
        return "columns" if self.guide_columns else self.guide

    @property
    def is_self_scaled(self) -> bool:
        """This is true for a metric whose features are not scaled unless the user asks."""
        return self.metric not in ("euclidean", "manhattan", "chebyshev", "minkowski")

    @property
    def side_columns(self) -> tuple[str, ...]:
        """A fit reads these columns, but not as features or as the target."""
        return (
            *self.guide_columns,
            *filter(None, [self.holdout_by, self.sample_weight, self.exposure, self.id_column]),
        )

    @model_validator(mode="after")
    def _check_together(self) -> Self:
        table, shape = self.run_length_table, self.run_length_shape
        has_classes = self.task == "classification" or self.likelihood == "categorical"
        if has_classes and (self.exposure or isinstance(self.bounds, tuple)):
            name = "exposure" if self.exposure else "bounds"
            raise ValueError(f"{spelled(name)} is for numbers, and not for classes.")
        if self.exposure and self.likelihood not in (None, "poisson"):
            raise ValueError(
                f"{spelled('exposure')} needs the likelihood poisson, not {self.likelihood}."
            )
        if self.task and self.task != self.implied_task:
            raise ValueError(
                f"{option('likelihood')} {self.likelihood} does not do {option('task')} "
                f"{self.task}."
            )
        if table and (shape is not None or self.hazard is not None):
            raise ValueError(
                f"{spelled('run_length_table')} replaces {option('hazard')} and "
                f"{option('run_length_shape')}."
            )
        if table and abs(sum(table) - 1) > 1e-3:
            raise ValueError(f"{spelled('run_length_table')} must add up to 1, not {sum(table):g}.")
        if self.hazard_distance_rate and (table or shape is not None):
            raise ValueError(f"{spelled('hazard_distance_rate')} cannot be used with run lengths.")
        guide = option("guide_columns") if self.guide_columns else option("guide", self.guide)
        if self.guide_columns and self.guide != "auto":
            raise ValueError(f"{guide} is the guide: leave out {option('guide', self.guide)}.")
        if self.names_guide and self.likelihood not in (None, "categorical", "normal", "poisson"):
            raise ValueError(
                f"{guide} needs the likelihood categorical, normal or poisson, "
                f"not {self.likelihood}."
            )
        if self.scaling == "curves" and (self.feature_weight or self.metric != "euclidean"):
            raise ValueError(
                f"{option('scaling', 'curves')} learns the whole distance: leave out "
                f"{option('metric')} and {option('feature_weight')}."
            )
        if self.recall != type(self).model_fields["recall"].default and self.search == "exact":
            raise ValueError(f"{spelled('recall')} needs {option('search', 'approximate')}.")
        if self.minkowski_p != 2 and self.metric != "minkowski":
            raise ValueError(f"{spelled('minkowski_p')} needs {option('metric', 'minkowski')}.")
        if self.metric in ("mahalanobis", "haversine") and (
            self.feature_weight or self.scaling not in (None, "auto", "none")
        ):
            raise ValueError(
                f"{option('metric')} {self.metric} sets its own scale: leave out "
                f"{option('scaling')} and {option('feature_weight')}."
            )
        return self
