"""From a table to the rows, features and labels that a model is fitted on."""

from collections import Counter
from dataclasses import dataclass
from itertools import compress

import numpy as np
import pyarrow as pa

from bknn_dask.errors import InputError
from bknn_dask.features.columns import choose_features
from bknn_dask.features.encoding import LARGEST, Encoding, Feature
from bknn_dask.features.target import Target
from bknn_dask.features.task import read_labels
from bknn_dask.limits import MAX_FEATURES, MAX_MODEL_BYTES
from bknn_dask.settings.model import ModelSettings, Task
from bknn_dask.spelling import option
from bknn_dask.values.kinds import plain
from bknn_dask.values.names import find_column, shown


@dataclass(frozen=True)
class TrainingSet:
    """The usable rows of a training table."""

    encoding: Encoding
    target: Target
    features: np.ndarray
    """Unscaled, of shape (n, encoding.width)."""
    labels: np.ndarray
    """float64: each row's number, or the position of its class."""
    rows: np.ndarray
    """Each row's position in the table."""
    notes: tuple[str, ...]


def prepare(
    table: pa.Table, target: str, settings: ModelSettings, task: Task | None
) -> TrainingSet:
    """Choose the features and the task, and drop unusable rows. Row order affects no choice."""
    if table.num_rows == 0:
        raise InputError("The training set is empty.")
    notes: list[str] = []
    target = find_column(table.column_names, target)
    task, labels = read_labels(target, table.column(target), task or settings.implied_task, notes)
    rows = np.flatnonzero(np.asarray(labels.is_valid()))
    if labels.null_count:
        notes.append(f"Left out {_rows(labels.null_count)} with no label.")

    features = choose_features(table, target, settings, notes)
    _check_size(features, len(rows))
    table = table.select([feature.name for feature in features])
    if len(rows) < table.num_rows:
        table = pa.table({name: plain(table[name]).take(rows) for name in table.column_names})
    if settings.missing == "impute":
        features = [_with_fill(feature, table, notes) for feature in features]
    encoding = Encoding(features=tuple(features))
    matrix, errors = encoding.encode(table)
    usable = np.asarray(errors.is_null())
    if not usable.all():
        notes.append(_report_errors(errors, settings))
        rows, matrix = rows[usable], matrix[usable]
    if not (needed := _needed_columns(encoding, matrix)).all():
        encoding, matrix = _narrowed(encoding, needed), matrix.compress(needed, axis=1)

    labels = labels.take(rows)
    if task == "classification":
        described = Target.of_classes(target, labels)
    else:
        described = Target(name=target, task=task)
    return TrainingSet(encoding, described, matrix, described.encode(labels), rows, tuple(notes))


def _rows(count: int) -> str:
    return f"{count:,} training row{'' if count == 1 else 's'}"


def _check_size(features: list[Feature], rows: int) -> None:
    width = sum(feature.width for feature in features)
    widest = max(features, key=lambda feature: feature.width)
    advice = f"The widest is {shown(widest.name)}, with {widest.width:,}: "
    advice += f"{option('ignore')} leaves it out."
    if width > MAX_FEATURES:
        raise InputError(
            f"The features take {width:,} columns once encoded, and the limit is "
            f"{MAX_FEATURES:,}. {advice}"
        )
    if rows * width * 8 > MAX_MODEL_BYTES:
        raise InputError(
            f"{_rows(rows)} of {width:,} encoded columns are over the limit on a model, "
            f"{MAX_MODEL_BYTES >> 30} GiB. {advice}"
        )


def _with_fill(feature: Feature, table: pa.Table, notes: list[str]) -> Feature:
    """Holes get the commonest level, or the median."""
    values, faults = feature.read(table.column(feature.name))
    known = np.abs(values) <= LARGEST
    if not known.any(axis=0).all():
        raise InputError(
            f"{shown(feature.name)} has no values in the labelled rows to impute from. "
            f"Leave it out with {option('ignore')}."
        )
    if feature.levels:
        fill = np.arange(feature.width) == np.nansum(values, axis=0).argmax()
    else:
        fill = np.nanmedian(np.where(known, values, np.nan), axis=0)
    holes = np.isnan(values).any(axis=1)
    if count := np.count_nonzero(holes if faults is None else holes & np.asarray(faults.is_null())):
        notes.append(f"Imputed {shown(feature.name)} in {_rows(int(count))}.")
    return feature.model_copy(update={"fill": tuple(map(float, fill))})


def _needed_columns(encoding: Encoding, matrix: np.ndarray) -> np.ndarray:
    """All but the levels that only rows now left out had."""
    is_level = np.array([feature.kind == "text" for feature in encoding.features])[encoding.owner]
    fills = np.concatenate([f.fill or np.zeros(f.width) for f in encoding.features])
    return ~is_level | matrix.any(axis=0) | (fills != 0)


def _narrowed(encoding: Encoding, needed: np.ndarray) -> Encoding:
    owner, features = encoding.owner, []
    for position, feature in enumerate(encoding.features):
        stay = needed[owner == position]
        levels = tuple(compress(feature.levels, stay))
        fill = feature.fill and tuple(compress(feature.fill, stay))
        features.append(feature.model_copy(update={"levels": levels, "fill": fill}))
    return Encoding(features=tuple(features))


def _report_errors(errors: pa.Array, settings: ModelSettings) -> str:
    counts = Counter(errors.drop_null().to_pylist())
    commonest = sorted(counts, key=lambda reason: (-counts[reason], reason))[:3]
    reasons = ", ".join(f"{reason} ({counts[reason]:,})" for reason in commonest)
    holes = settings.missing == "skip" and any(r.endswith("is missing") for r in commonest)
    advice = " --missing impute fills in missing values." if holes else ""
    if errors.null_count == 0:
        raise InputError(f"The training set is empty, as no row is usable: {reasons}.{advice}")
    return f"Left out {_rows(counts.total())} for a feature: {reasons}.{advice}"
