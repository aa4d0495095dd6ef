"""Making a model again from what an output folder kept of it, in place of learning it again."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from pydantic import ValidationError

from bknn_dask.errors import InputError
from bknn_dask.features.training_set import TrainingSet
from bknn_dask.learning import options
from bknn_dask.learning.problem import Problem
from bknn_dask.model import file, format_1
from bknn_dask.model.model import Model
from bknn_dask.model.parameters import Parameters
from bknn_dask.settings.model import ModelSettings

_AS_GIVEN = ("likelihood", "hazard", "outlier_prior", "run_length_shape")
_RECORDED = (*_AS_GIVEN, "max_neighbors", "scaling", "prior")


def from_learned(learned: bytes, settings: ModelSettings, training: TrainingSet) -> Model | None:
    """`learned` is from `Model.learned`. None unless it was learned from just these."""
    with suppress(InputError):
        parameters, record, basis = file.decode_learned(learned)
        if basis == file.basis_of(training, settings):
            return Model.checked(file.Contents(training, settings, parameters, record))
    return None


def from_description(
    described: Mapping[str, Any], settings: ModelSettings, training: TrainingSet
) -> Model | None:
    """From `Model.describe` of a model of format 1, which lists all that was learned."""
    if settings.copies == "once" or settings.names_guide:
        return None
    with suppress(InputError, ValidationError, LookupError, TypeError):
        given, words = options.tidied(settings, training), described["options"]
        pairs = zip(words[::2], words[1::2], strict=True)
        weights = (text.rpartition("=") for flag, text in pairs if flag == "--feature-weight")
        numbers = {name: described[name] for name in _RECORDED} | format_1.IMPLIED
        numbers["feature_weight"] = {name: weight for name, _, weight in weights}
        parameters = Parameters.of(ModelSettings.model_validate(given.model_dump() | numbers))
        record = format_1.record_of(described)
        checksum = format_1.checksum_of(training, settings, parameters, record)
        if checksum == described["checksum"] and _could_give(
            given, training, parameters, described
        ):
            record = record.model_copy(update={"format_1_checksum": checksum})
            return Model.checked(file.Contents(training, settings, parameters, record))
    return None


def _could_give(
    given: ModelSettings, training: TrainingSet, fitted: Parameters, described: Mapping[str, Any]
) -> bool:
    """Whether the options are those of that fit: it has what they give, and learned the rest."""
    learned = set(described["learned"])
    problem = Problem(training, given).under(guide="none", likelihood=fitted.likelihood)
    scalings = {fitted.scaling, *(["learned"] if fitted.scaling == "standard" else [])}
    could_choose = given.likelihood is None and "slope_precision" not in given.prior
    return (
        all(getattr(given, name) in (None, getattr(fitted, name)) for name in _AS_GIVEN)
        and options.scalings(given, training)[0] in scalings
        and given.prior.items() <= fitted.prior.items()
        and given.feature_weight.items() <= fitted.feature_weight.items()
        and ("feature_weight" in learned or given.feature_weight == fitted.feature_weight)
        and ("likelihood" not in learned or could_choose)
        and set(problem.open_ranges())
        == learned - {"likelihood", "run_length_shape", "feature_weight"}
        and problem.with_m(fitted).m == fitted.m
    )
