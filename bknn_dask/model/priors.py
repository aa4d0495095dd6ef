"""Checking a prior, and the labels, against the likelihood that is to use them."""

from typing import get_args

import numpy as np

from bknn_dask.arrays import Floats, Mask
from bknn_dask.errors import InputError, suggestion
from bknn_dask.model.parameters import Parameters
from bknn_dask.posterior.likelihood import Family, Sample
from bknn_dask.posterior.likelihoods import family_named
from bknn_dask.settings.model import LikelihoodName
from bknn_dask.spelling import option, spelled


def base_key(key: str) -> str:
    """`concentration` for `concentration.CLASS`."""
    return key.partition(".")[0]


def check_prior(parameters: Parameters, family: Family, sample: Sample) -> None:
    for key, value in parameters.prior.items():
        base, dotted, name = key.partition(".")
        if base not in family.keys:
            raise InputError(_unknown_key(base, family, parameters))
        if dotted:
            if not family.named_key or family.named_key[0] != base:
                raise InputError(
                    f"{spelled('prior')} {base} takes one value, so there is no key {key!r}."
                )
            if name not in (names := family.named_key[1](sample)):
                raise InputError(
                    f"{spelled('prior')} {key!r}: the training set has no "
                    f"{name!r}.{suggestion(name, names)}"
                )
        low, high = family.keys[base]
        if not low <= value <= high:
            raise InputError(
                f"{spelled('prior')} {key} cannot be {value:g}: it should be from {low:g} to "
                f"{high:g}."
            )


def _unknown_key(key: str, family: Family, parameters: Parameters) -> str:
    if (likelihood := parameters.likelihood) is None:
        return f"A Density takes no prior key such as {key!r}: its prior is its weights."
    others = [name for name in get_args(LikelihoodName) if key in family_named(name).keys]
    hint = f" It belongs to {option('likelihood')} {' or '.join(others)}." if others else ""
    if parameters.is_guided:
        likelihood, hint = f"{likelihood}, under a guide,", ""
    return (
        f"The likelihood {likelihood} has no prior key {key!r}. Its keys are "
        f"{', '.join(family.keys)}.{hint or suggestion(key, family.keys)}"
    )


def label_faults(family: Family, labels: Floats) -> dict[str, Mask]:
    """The labels that the likelihood cannot have produced. A missing one is no fault."""
    known = ~np.isnan(labels)
    faults = {"the label is over 1e60 in size": known & (np.abs(labels) > 1e60)}
    if family.label_rule:
        words, holds = family.label_rule
        faults[f"the likelihood needs labels that are {words}"] = known & ~holds(labels)
    return faults
