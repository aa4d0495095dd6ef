"""Cells as words: tidying them, the spellings of "missing", and matching them to known levels."""

import unicodedata
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bknn_dask.values.kinds import Column, Kind, kind_of, plain

NULL_WORDS = frozenset({"na", "n/a", "nan", "null", "(null)", "<na>", "\\n", "#n/a", "?"})
"""In lower case. Among words they are suspect, but NA may be Namibia."""
MISSING_WORDS = NULL_WORDS.union(
    ("n.a.", "-nan", "nat", "none", "nil", "missing", ".", "-", "--", "\N{EN DASH}", "\N{EM DASH}"),
    ("#na", "#nv", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"),
)
"""What means "missing" among numbers, dates and booleans."""
BOOLEAN_WORDS = {
    **dict.fromkeys(("true", "wahr", "vrai", "verdadero"), True),
    **dict.fromkeys(("false", "falsch", "faux", "falso"), False),
}
_TRUTHS = {
    **BOOLEAN_WORDS,
    **dict.fromkeys(("t", "yes", "y", "1", "1.0"), True),
    **dict.fromkeys(("f", "no", "n", "0", "0.0"), False),
}
MISSING, UNKNOWN = -2, -1
"""What `match_levels` gives in place of a position."""


def map_distinct(array: pa.Array, function: Callable[[Any], Any], type_: pa.DataType) -> pa.Array:
    """Apply a Python function once for each distinct value. Nulls stay null."""
    coded = array.dictionary_encode()
    return pa.array([function(v) for v in coded.dictionary.to_pylist()], type_).take(coded.indices)


def blank(array: pa.Array, where: pa.Array) -> pa.Array:
    """`array` with nulls where `where` is true."""
    return pc.if_else(where, pa.scalar(None, array.type), array) if where.true_count else array


def spell(value: object) -> str:
    """A value as a level or a class is named: 2.0 is `2`, and True is `true`."""
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, float) and value.is_integer() and abs(value) <= 2**53:
        return str(int(value))
    return str(value)


def _tidy_word(word: str) -> str:
    return unicodedata.normalize("NFC", word.strip())


def as_text(column: Column) -> pa.Array:
    """Any flat column as strings, trimmed and with accents composed. Empty cells are null."""
    array = plain(column)
    if pa.types.is_floating(array.type) or pa.types.is_decimal(array.type):
        array = array.cast(pa.float32()) if pa.types.is_float16(array.type) else array
        array = blank(array, array.is_null(nan_is_null=True)).cast(pa.string())
        return map_distinct(array, lambda number: spell(float(number)), pa.string())
    try:
        text = pc.utf8_trim_whitespace(array.cast(pa.string()))
    except pa.ArrowInvalid:
        text = map_distinct(array, spell, pa.string())
    if pc.string_is_ascii(text).false_count:
        text = map_distinct(text, _tidy_word, pa.string())
    return blank(text, pc.equal(pc.binary_length(text), 0))


def without_missing_words(text: pa.Array) -> pa.Array:
    """`text` with nulls in place of `NA`, `null` and the like."""
    return blank(text, pc.is_in(pc.ascii_lower(text), pa.array(MISSING_WORDS, pa.string())))


def without_words(column: Column, words: Sequence[str] | None) -> Column:
    """`column` with nulls for the user's own spellings of "missing". -999 covers -999.0 too."""
    kind = kind_of(column.type)
    if not words or kind not in ("text", "number"):
        return column
    array = plain(column)
    if kind == "text":
        return blank(array, pc.is_in(as_text(array), pa.array(words)))
    numbers = pa.array([float(name) for name in map(_number_name, words) if name], pa.float64())
    return blank(array, pc.is_in(array.cast(pa.float64(), safe=False), numbers))


def match_levels(column: Column, levels: Sequence[str], kind: Kind) -> np.ndarray:
    """Each cell's position among levels of the given kind, or `MISSING` or `UNKNOWN`."""
    positions = {_tidy_word(level): i for i, level in enumerate(levels)}
    # A file that stores `007` as a number has lost the zeros, so they cannot count.
    numeric = kind_of(column.type) == "number"
    by_value = {
        number: i
        for level, i in positions.items()
        if (number := _number_name(level)) and (numeric or number == level)
    }

    def position(word: str) -> int:
        if word in positions:
            return positions[word]
        if word.lower() in (NULL_WORDS if kind == "text" else MISSING_WORDS):
            return MISSING
        if kind == "boolean":
            return positions.get(spell(_TRUTHS.get(word.lower())), UNKNOWN)
        if word.lower() in BOOLEAN_WORDS and not by_value:
            return positions.get(spell(BOOLEAN_WORDS[word.lower()]), UNKNOWN)
        return by_value.get(_number_name(word), UNKNOWN) if by_value else UNKNOWN

    array = plain(column)
    found = map_distinct(as_text(array), position, pa.int32())
    if array.type in (pa.string(), pa.large_string()) and len(positions) < len(levels):
        # Classes may differ in nothing but spaces, and then only an exact match tells them apart.
        found = pc.coalesce(pc.index_in(array, pa.array(levels, array.type)), found)
    return found.fill_null(MISSING).to_numpy()


def _number_name(word: str) -> str:
    """The plainest spelling of the number that `word` is, or "" if it is none."""
    if word.isascii() and word.isdigit():
        return word.lstrip("0") or "0"
    try:
        return "" if "_" in word else spell(float(word.replace(",", ".")))
    except ValueError:
        return ""
