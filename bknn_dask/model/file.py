"""What a model file holds, in format 2: settings, parameters and the record, each apart."""

import json
from dataclasses import fields, replace
from typing import Any, NamedTuple

import numpy as np
from pydantic import ValidationError

from bknn_dask.errors import InputError
from bknn_dask.features.encoding import Encoding
from bknn_dask.features.target import Target
from bknn_dask.features.training_set import TrainingSet
from bknn_dask.model import container, format_1
from bknn_dask.model.container import Entry, Strict
from bknn_dask.model.parameters import NUMBERS, PARTS, Parameters
from bknn_dask.model.record import FitRecord
from bknn_dask.settings.model import ModelSettings

FORMAT_VERSION = 2
_Arrays = dict[str, np.ndarray]


class Contents(NamedTuple):
    training: TrainingSet
    settings: ModelSettings
    parameters: Parameters
    record: FitRecord


class Learned(NamedTuple):
    """A model without its training rows."""

    parameters: Parameters
    record: FitRecord
    basis: str
    """The `basis_of` what it was learned from."""


class _Fit(Strict):
    parameters: dict[str, Any]
    record: FitRecord
    arrays: tuple[Entry, ...]


class _Header(_Fit):
    settings: ModelSettings
    encoding: Encoding
    target: Target


class _LearnedHeader(_Fit):
    basis: str


def encode(contents: Contents) -> bytes:
    training, settings, parameters, record = contents
    arrays = _row_arrays(training) | {"rows": training.rows} | _part_arrays(parameters)
    fit = _fit_fields(parameters, record, arrays)
    header = _Header(settings=settings, encoding=training.encoding, target=training.target, **fit)
    text = header.model_dump_json(exclude_defaults=True)
    return container.pack(FORMAT_VERSION, text, arrays.values())


def decode(data: bytes) -> Contents:
    """A file of any format. An `InputError` completes a sentence about the file."""
    version, _ = container.identify(data)
    if version == 1:
        return Contents(*format_1.decode(data))
    if version != FORMAT_VERSION:
        raise InputError(
            f"has format version {version}, and this release reads versions up to "
            f"{FORMAT_VERSION}: upgrade bknn-dask, unless the file is damaged"
        )
    header, rest = container.unpack(data, _Header)
    arrays = container.read_arrays(header.arrays, rest)
    features, labels, rows = (_pop(arrays, name) for name in ("features", "labels", "rows"))
    originals = arrays.pop("originals", np.arange(labels.size))
    guide = arrays.pop("guide", None)
    training = TrainingSet(header.encoding, header.target, features, labels, rows, originals, guide)
    return Contents(training, header.settings, _parameters(header, arrays), header.record)


def encode_learned(learned: Learned) -> bytes:
    arrays = _part_arrays(learned.parameters)
    header = _LearnedHeader(basis=learned.basis, **_fit_fields(*learned[:2], arrays))
    text = header.model_dump_json(exclude_defaults=True)
    return container.pack(FORMAT_VERSION, text, arrays.values())


def decode_learned(data: bytes) -> Learned:
    header, rest = container.unpack(data, _LearnedHeader)
    parameters = _parameters(header, container.read_arrays(header.arrays, rest))
    return Learned(parameters, header.record, header.basis)


def identity_of(training: TrainingSet, parameters: Parameters) -> str:
    """A SHA-256 of just what changes predictions."""
    scaling = "standard" if parameters.scaling == "learned" else parameters.scaling  # with weights
    numbers = _numbers(replace(parameters, scaling=scaling))
    return _digest(training, numbers, _part_arrays(parameters), parameters.copies)


def basis_of(training: TrainingSet, settings: ModelSettings) -> str:
    """A SHA-256 of all that a fit goes by."""
    groups: _Arrays = {} if training.groups is None else {"groups": training.groups}
    return _digest(training, settings.model_dump(mode="json", exclude_defaults=True), groups, None)


def _digest(training: TrainingSet, numbers: Any, arrays: _Arrays, copies: str | None) -> str:
    arrays = _row_arrays(training) | arrays
    if copies != "once":
        arrays.pop("originals", None)
    # Defaults are left out, so that a release with a new setting gives the same digest.
    described = (training.encoding, training.target, *container.entries_of(arrays))
    words = [numbers, *(each.model_dump(mode="json", exclude_defaults=True) for each in described)]
    return container.digest_of(container.body(json.dumps(words, sort_keys=True), arrays.values()))


def _numbers(parameters: Parameters) -> dict[str, Any]:
    settings = ModelSettings(**parameters.numbers)
    return json.loads(settings.model_dump_json(exclude_defaults=True))


def _fit_fields(parameters: Parameters, record: FitRecord, arrays: _Arrays) -> dict[str, Any]:
    entries = container.entries_of(arrays)
    return {"parameters": _numbers(parameters), "record": record, "arrays": entries}


def _row_arrays(training: TrainingSet) -> _Arrays:
    arrays: _Arrays = {"features": training.features, "labels": training.labels}
    arrays |= {} if training.guide is None else {"guide": training.guide}
    has_copies = len(training.uncopied) < len(training)
    return arrays | ({"originals": training.originals} if has_copies else {})


def _part_arrays(parameters: Parameters) -> _Arrays:
    return {
        f"{name}.{field.name}": getattr(part, field.name)
        for name, part in parameters.parts.items()
        for field in fields(part)
    }


def _parameters(header: _Fit, arrays: _Arrays) -> Parameters:
    parts = {
        name: kind(*(_pop(arrays, f"{name}.{field.name}") for field in fields(kind)))
        for name, kind in PARTS.items()
        if any(each.startswith(f"{name}.") for each in arrays)
    }
    if unknown := sorted({*arrays, *header.parameters.keys() - NUMBERS}):
        raise InputError(
            f"holds {unknown[0]!r}, which this release does not know: upgrade bknn-dask"
        )
    try:
        return Parameters.of(ModelSettings(**header.parameters), **parts)
    except ValidationError as error:
        raise container.header_fault(error) from None


def _pop(arrays: _Arrays, name: str) -> np.ndarray:
    if name not in arrays:
        raise InputError(f"is damaged: it lacks the array {name!r}")
    return arrays.pop(name)
