"""What a column of text mostly spells."""

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bknn_dask.values.dates import parse_date, parse_time
from bknn_dask.values.kinds import Kind
from bknn_dask.values.numbers import cast_numbers, number_pattern
from bknn_dask.values.text import BOOLEAN_WORDS, without_missing_words

_ANY_NUMBER = f"{number_pattern('.')}|{number_pattern(',')}"
_SAMPLE = 200


def guess_kind(text: pa.Array) -> Kind:
    """The kind that more than half of the cells spell, in any notation. Order plays no part."""
    text = without_missing_words(text).drop_null()
    if len(text) == 0 or are_codes(text):
        return "text"
    try:
        cast_numbers(text)
    except pa.ArrowInvalid:
        if share_matching(text, _ANY_NUMBER) <= 0.5:
            return _guess_other_kind(text)
    return "number"


def _guess_other_kind(text: pa.Array) -> Kind:
    if not pc.is_in(pc.ascii_lower(text), pa.array(list(BOOLEAN_WORDS))).false_count:
        return "boolean"
    if share_matching(text, r"^\[\s*[-+.0-9][-+.,0-9eEna\s]*\]$") > 0.5:
        return "list"
    spread = np.linspace(0, len(text) - 1, min(len(text), _SAMPLE)).astype(int)
    words = text.take(pc.sort_indices(text).take(spread)).to_pylist()
    if sum(bool(parse_date(w, "dmy") or parse_date(w, "mdy")) for w in words) > len(words) / 2:
        return "date"
    return "time" if sum(parse_time(w) is not None for w in words) > len(words) / 2 else "text"


def are_codes(text: pa.Array) -> bool:
    """Whether these are digits that a number could not hold: `007`, or a very long id."""
    marked = pc.match_substring_regex(text, "^(0[0-9]+|[0-9]{20,})$").true_count
    return bool(marked) and not pc.match_substring_regex(text, "^-?[0-9]*[.,][0-9]").true_count


def share_matching(text: pa.Array, pattern: str) -> float:
    """The share of the cells, nulls aside, in which `pattern` is found."""
    return pc.match_substring_regex(text, pattern).true_count / max(len(text) - text.null_count, 1)
