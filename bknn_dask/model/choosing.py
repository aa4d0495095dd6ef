"""Which columns of a training table are features, and of what kind."""

import re
from collections.abc import Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bknn_dask.errors import InputError
from bknn_dask.limits import MAX_FEATURES, MAX_LEVELS
from bknn_dask.model.encoding import BOOLEAN_LEVELS, Feature
from bknn_dask.settings.model import ModelSettings
from bknn_dask.values.guessing import guess_kind, share_matching
from bknn_dask.values.indexes import index_columns
from bknn_dask.values.kinds import PLURALS, Column, Kind, kind_of
from bknn_dask.values.names import listed, locate, shown
from bknn_dask.values.numbers import as_lists, as_numbers
from bknn_dask.values.text import MISSING_WORDS, as_text, without_missing_words

_ID_NAME = re.compile(
    r"(?i:(.*[\W_])?(id|uid|uuid|idx|key)|id[\W_].*|index|row[\W_]?(no|nr|num|number|names?)?)"
    r"|.*[a-z](Id|ID)"
)
_AMOUNT = r"^[-+(<>~$€£¥ ]*[0-9][0-9.,' ]*(\)|-|[%$€£¥°]| \pL{1,4}|°\pL)?$"
_FEWEST_FOR_ID = 10
_MOST_STRAYS = 0.05


class _Unsuited(Exception):
    """A column that is no feature unless the user names it. The message says what it is."""


def choose_features(
    table: pa.Table, target: str, settings: ModelSettings, notes: list[str]
) -> list[Feature]:
    """The features, with the levels of all rows, and a note on each column left out or in doubt."""
    names = table.column_names
    ignored = {name for name in names if name in settings.ignore}
    ignored |= set(_resolve(names, [name for name in settings.ignore if name not in ignored]))
    named = _resolve(names, settings.features)
    if clash := [name for name in named if name == target or name in ignored]:
        other = "the target" if clash[0] == target else "in --ignore"
        raise InputError(f"{shown(clash[0])} is in --features, but it is also {other}.")
    categorical = set(_resolve(names, settings.categorical))
    insisted = {*named, *categorical, *_resolve(names, tuple(settings.feature_weight))}
    candidates = named or [name for name in names if name != target and name not in ignored]
    if len(candidates) > MAX_FEATURES:
        raise InputError(
            f"There are {len(candidates):,} features, and the limit is {MAX_FEATURES:,}. "
            "Choose some with --features."
        )

    index = index_columns(table.schema)
    features, reasons = [], []
    for name, position in locate(names, candidates).items():
        column = table.column(position)
        try:
            if name in index and name not in insisted:
                raise _Unsuited(
                    "is a stored index" if column.null_count < len(column) else "is empty"
                )
            feature, doubts = _examine(name, column, name in categorical, name in insisted)
        except _Unsuited as what:
            if name in insisted:
                raise InputError(f"{shown(name)} cannot be a feature: it {what}.") from None
            reasons.append(f"{shown(name)} {what}")
        else:
            features.append(feature)
            notes.extend(doubts)
    if not features:
        why = f": {'; '.join(reasons[:5])}" if reasons else ""
        raise InputError(f"The training set has no feature{why}. Name some with --features.")
    notes.extend(
        f"{reason}, so it is not a feature. --ignore leaves it out without this note."
        for reason in reasons
    )
    # A constant changes no distance, but it does change an angle, and it may be a latitude.
    if settings.metric in ("cosine", "haversine"):
        return features
    return _without_constants(table, features, insisted, notes)


def _resolve(names: list[str], wanted: tuple[str, ...] | list[str]) -> list[str]:
    return list(dict.fromkeys(names[position] for position in locate(names, wanted).values()))


def _examine(
    name: str, column: Column, categorical: bool, insisted: bool
) -> tuple[Feature, list[str]]:
    kind = kind_of(column.type)
    if kind is None or (kind == "list" and categorical):
        raise _Unsuited(f"holds {column.type}")
    if column.null_count == len(column):
        raise _Unsuited("is empty")
    if kind == "text" and not (categorical or pa.types.is_dictionary(column.type)):
        kind = guess_kind(as_text(column))
    if kind == "boolean":
        return Feature(name=name, kind=kind, levels=BOOLEAN_LEVELS), []
    if kind == "list":
        return Feature(name=name, kind=kind, length=_list_length(name, column)), []
    if kind == "text" or categorical:
        levels = _levels(name, column, categorical, insisted)
        feature = Feature(name=name, kind="text", levels=levels)
        return feature, list(_doubts_of_text(feature, len(column) - column.null_count))
    return Feature(name=name, kind=kind), list(_doubts_of_numbers(name, column, kind, insisted))


def _list_length(name: str, column: Column) -> int:
    lengths = pc.list_value_length(as_lists(column)).drop_null().to_numpy()
    sizes, counts = np.unique(lengths[lengths > 0], return_counts=True)
    if len(sizes) == 0:
        raise _Unsuited("is empty")
    if counts.max() < (1 - _MOST_STRAYS) * counts.sum():
        raise _Unsuited(f"holds lists of different lengths, from {sizes[0]} to {sizes[-1]}")
    if (length := int(sizes[counts.argmax()])) > MAX_FEATURES:
        raise InputError(
            f"{shown(name)} holds lists of {length:,} numbers, and the limit on features is "
            f"{MAX_FEATURES:,}. Leave it out with --ignore."
        )
    return length


def _levels(name: str, column: Column, categorical: bool, insisted: bool) -> tuple[str, ...]:
    text = as_text(column).drop_null()
    levels = text.unique()
    if without_missing_words(levels).null_count == len(levels):
        raise _Unsuited("is empty")
    if not categorical and len(levels) > 20 and _are_amounts(text):
        raise InputError(
            f"{shown(name)} holds numbers with units or signs, such as {shown(pc.max(text))}. "
            "Write them as plain numbers, or name the column in --categorical or --ignore."
        )
    if not insisted and _mostly_distinct(len(levels), len(text)):
        raise _Unsuited(
            f"looks like a row id or free text ({len(levels):,} different values in "
            f"{len(text):,} rows)"
        )
    if len(levels) > MAX_LEVELS:
        raise InputError(
            f"{shown(name)} has {len(levels):,} levels, and the limit is {MAX_LEVELS:,}. "
            "Group them, or leave the column out with --ignore."
        )
    return tuple(levels.sort().to_pylist())


def _are_amounts(text: pa.Array) -> bool:
    return share_matching(text, _AMOUNT) > 0.5 and share_matching(text, r"^[0-9' ]+$") < 0.5


def _mostly_distinct(distinct: int, rows: int) -> bool:
    return distinct == rows >= _FEWEST_FOR_ID or distinct > max(20, rows / 2)


def _doubts_of_text(feature: Feature, rows: int) -> Iterator[str]:
    name = shown(feature.name)
    if _mostly_distinct(len(feature.levels), rows):
        yield f"{name} looks like a row id or free text, yet is a feature. --ignore leaves it out."
    if words := [level for level in feature.levels if level.lower() in MISSING_WORDS]:
        yield f"In {name}, {listed(words)} counts as a level. --na-values makes it missing."


def _doubts_of_numbers(name: str, column: Column, kind: Kind, insisted: bool) -> Iterator[str]:
    values, strays = as_numbers(column, kind)
    values = values[~np.isnan(values)]
    if strays is not None:
        yield report_strays(name, strays, len(values), kind, "--categorical or --ignore")
    if len(values) == 0:
        raise _Unsuited("is empty")
    if insisted or kind != "number" or len(values) < _FEWEST_FOR_ID or not are_whole(values):
        return
    distinct = len(as_text(column).drop_null().unique()) >= len(values)
    if distinct and _ID_NAME.fullmatch(name):
        raise _Unsuited("looks like a row id")
    if distinct and np.ptp(values) == len(values) - 1:
        yield f"{shown(name)} counts up like a row id, yet is a feature. --ignore leaves it out."


def are_whole(values: np.ndarray) -> bool:
    """Whether all of `values` are whole numbers."""
    return bool(np.isfinite(values).all() and (values == np.floor(values)).all())


def report_strays(name: str, strays: pa.Array, readable: int, kind: Kind, options: str) -> str:
    """A note on a few stray words in a column, or an `InputError` if they are more than a few."""
    count = len(strays) - strays.null_count
    examples = listed(strays.drop_null().unique().sort()[:3].to_pylist())
    found = (
        f"{shown(name)} looks like {PLURALS[kind]}, but {count:,} of its {count + readable:,} "
        f"values cannot be read, such as {examples}."
    )
    if count > max(_MOST_STRAYS * (count + readable), 2) or count >= readable:
        raise InputError(f"{found} Correct them, list them in --na-values, or use {options}.")
    return f"{found} Their rows are left out."


def _without_constants(
    table: pa.Table, features: list[Feature], insisted: set[str], notes: list[str]
) -> list[Feature]:
    constant = [
        feature.name
        for feature in features
        if feature.name not in insisted and _is_constant(feature, table.column(feature.name))
    ]
    if len(constant) in (0, len(features)):
        return features
    notes.append(f"Left out of the features, as they never vary: {listed(constant)}.")
    return [feature for feature in features if feature.name not in constant]


def _is_constant(feature: Feature, column: Column) -> bool:
    if feature.kind == "text":
        return len(feature.levels) == 1
    values = feature.read(column).values
    return not (np.fmax.reduce(values) > np.fmin.reduce(values)).any()
