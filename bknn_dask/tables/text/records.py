"""Finding where records end, without parsing their fields.

Counting rows, cutting a file and reading it all go through here, so they cannot disagree.
"""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from bknn_dask.errors import InputError
from bknn_dask.limits import MAX_LINE_BYTES
from bknn_dask.spelling import option
from bknn_dask.tables.text.decoding import count_lines
from bknn_dask.tables.text.dialect import Dialect

QUOTED = {
    "double": re.compile(rb'"(?:[^"]++|"")*+"'),
    "backslash": re.compile(rb'"(?:[^"\\]++|\\.|"")*+"', re.DOTALL),
}
_CR, _LF, _QUOTE = b'\r\n"'
_MOST_PADDING = 32
_NOWHERE = np.empty(0, np.intp)


def padding(delimiter: str) -> bytes:
    """The bytes that mean nothing around a field."""
    return b" \t\0".replace(delimiter.encode(), b"")


@dataclass(frozen=True)
class Block:
    """Whole records. Its rows are the records that are not blank."""

    data: bytes
    line: int
    """The number of its first line."""
    ends: np.ndarray
    """The offset just past each row."""
    filler: np.ndarray
    """The offsets of padding, and of the delimiters in blank records."""
    empty_rows: int
    """The blank records that have delimiters."""
    quoted_commas: bool

    def standard(self, dialect: Dialect) -> bytes:
        """The rows as plain CSV: no padding, and quotes within quotes doubled."""
        data = self.data
        if len(self.filler):
            data = np.delete(np.frombuffer(data, np.uint8), self.filler).tobytes()
        if dialect.escape == "backslash" and b"\\" in data:
            delimiter = re.escape(dialect.delimiter.encode())
            field = rb"(?s)(?<![^%s\r\n])%s" % (delimiter, QUOTED["backslash"].pattern)
            data = re.sub(field, _double_quotes, data)
        return data


def _double_quotes(field: re.Match[bytes]) -> bytes:
    return re.sub(rb'\\(\\)|\\(")', rb"\1\2\2", field[0]) if b"\\" in field[0] else field[0]


def blocks(chunks: Iterable[bytes], dialect: Dialect, line: int = 1) -> Iterator[Block]:
    """Regroup bytes that begin at a record into whole records, each with the header's width."""
    rest = b""
    for chunk in chunks:
        rest += chunk
        # A CR at the very end may be the first half of a CRLF.
        cut = max(rest.rfind(b"\n"), rest.rfind(b"\r", 0, -1)) + 1
        if cut:
            block = _whole_records(rest[:cut], dialect, line)
            if block.data:
                yield block
                rest, line = rest[len(block.data) :], line + count_lines(block.data)
        if len(rest) > MAX_LINE_BYTES:
            raise too_long(line)
    if rest:
        block = _whole_records(rest + b"\n", dialect, line)
        if len(block.data) <= len(rest):
            raise InputError(
                f"A quote in line {line + count_lines(block.data):,} is never closed. The file may "
                "be cut short. If its fields are not quoted, give "
                f"{option('quote_escape', 'none')}."
            )
        yield block


def too_long(line: int) -> InputError:
    return InputError(
        f"Line {line:,} is longer than the limit of {MAX_LINE_BYTES >> 20} MiB, or has a quote "
        "that is never closed."
    )


def _whole_records(data: bytes, dialect: Dialect, line: int) -> Block:
    """All records that end within `data`, which itself ends with a line break."""
    buffer = np.frombuffer(data, np.uint8)
    is_mark = (buffer == ord(dialect.delimiter)) | (buffer == _LF)
    if has_cr := b"\r" in data:
        is_mark |= buffer == _CR
    marks = np.flatnonzero(is_mark)
    quotes = _quote_edges(data, buffer, is_mark, dialect, line)
    everywhere = len(marks)
    marks = _outside(marks, quotes)

    # `last` is each record's final mark: its LF, or a CR with no LF after it.
    found = buffer[marks]
    is_last = found == _LF
    if has_cr:
        is_last |= (found == _CR) & (buffer.take(marks + 1, mode="clip") != _LF)
    last = np.flatnonzero(is_last)
    if len(last) == 0:
        return Block(b"", line, _NOWHERE, _NOWHERE, 0, False)
    quoted_commas = len(marks) < everywhere
    marks = marks[: last[-1] + 1]
    ends = marks[last] + 1
    lengths = _steps(ends, 0)
    fields = _steps(last, -1)
    filler = _padding_offsets(data, buffer[: ends[-1]], is_mark, marks, quotes, dialect)
    blank = lengths == fields + (_steps(np.searchsorted(filler, ends), 0) if len(filler) else 0)
    if blank.any():
        in_blank = marks[np.repeat(blank, fields)]
        filler = np.concatenate([filler, in_blank])
    if has_cr:
        fields -= (lengths > 1) & (buffer[ends - 1] == _LF) & (buffer[ends - 2] == _CR)

    wrong = ~blank & ((fields != len(dialect.names)) | (lengths > MAX_LINE_BYTES))
    if wrong.any():
        record = wrong.argmax()
        start = ends[record] - lengths[record]
        line += count_lines(data[:start])
        if lengths[record] > MAX_LINE_BYTES:
            raise too_long(line)
        count = "1 field" if fields[record] == 1 else f"{fields[record]:,} fields"
        text = data[start : min(ends[record], start + 60)].decode(errors="replace").strip()
        raise InputError(
            f"Line {line:,} has {count} where the header has "
            f"{len(dialect.names):,}: {text!r}. Correct it, or check {option('delimiter')} "
            f"({dialect.delimiter!r} here), {option('header_line')} and {option('quote_escape')}."
        )
    empty_rows = int(np.count_nonzero(blank & (fields > 1)))
    return Block(data[: ends[-1]], line, ends[~blank], filler, empty_rows, quoted_commas)


def _steps(offsets: np.ndarray, before: int) -> np.ndarray:
    """`np.diff` with `prepend`, at a fraction of its cost for a small file."""
    steps = offsets - before
    steps[1:] = offsets[1:] - offsets[:-1]
    return steps


def _outside(offsets: np.ndarray, quotes: np.ndarray) -> np.ndarray:
    return offsets[np.searchsorted(quotes, offsets) % 2 == 0] if len(quotes) else offsets


def _quote_edges(
    data: bytes, buffer: np.ndarray, is_mark: np.ndarray, dialect: Dialect, line: int
) -> np.ndarray:
    """Offsets at which quoting opens and closes in turn."""
    if dialect.escape == "none" or b'"' not in data:
        return _NOWHERE
    quotes = np.flatnonzero(buffer == _QUOTE)
    escapes = dialect.escape == "backslash" and b"\\" in data
    pad = list(padding(dialect.delimiter))

    def at_edges(offsets: np.ndarray, outwards: int) -> bool:
        beside = offsets + outwards
        beside = beside[~is_mark[beside] & (buffer[beside] != _QUOTE)]
        for _ in range(_MOST_PADDING):
            if len(beside) == 0 or not np.isin(buffer[beside], pad).all():
                break
            beside = beside[~is_mark[beside + outwards]] + outwards
        return len(beside) == 0

    # Where each quote is at the edge of a field or beside another, counting them is enough.
    if not escapes and at_edges(quotes[0::2], -1) and at_edges(quotes[1::2], 1):
        return quotes
    return np.array(list(_follow_quotes(data, dialect, line)), np.intp)


def _follow_quotes(data: bytes, dialect: Dialect, line: int) -> Iterator[int]:
    """A quote opens a field only at the field's start: in `5" pipe` it is an ordinary character."""
    pad, marks = padding(dialect.delimiter), dialect.delimiter.encode() + b"\r\n"
    quoted = QUOTED[dialect.escape]
    after = 0
    while (start := data.find(b'"', after)) >= 0:
        before, after = start - 1, start + 1
        while data[before] in pad:
            before -= 1
        if data[before] not in marks:
            continue
        yield start
        if not (field := quoted.match(data, start)):
            return
        after = field.end()
        yield after - 1
        while data[after] in pad:
            after += 1
        if data[after] not in marks:
            raise InputError(
                f"In line {line + count_lines(data[:start]):,}, a quoted field goes on after its "
                f"closing quote. Correct it, or give {option('quote_escape', 'backslash')} or "
                f"{option('quote_escape', 'none')}."
            )


def _padding_offsets(
    data: bytes,
    buffer: np.ndarray,
    is_mark: np.ndarray,
    marks: np.ndarray,
    quotes: np.ndarray,
    dialect: Dialect,
) -> np.ndarray:
    """Runs of spaces that touch a delimiter or a line break, outside quotes."""
    present = [byte for byte in padding(dialect.delimiter) if byte in data]
    if not present:
        return _NOWHERE
    is_pad = np.logical_or.reduce([buffer == byte for byte in present])
    if not (is_pad[marks - 1].any() or is_pad.take(marks + 1, mode="wrap").any()):
        return _NOWHERE
    spaces = _outside(np.flatnonzero(is_pad), quotes)
    firsts = np.flatnonzero(np.diff(spaces, prepend=-2) > 1)
    lengths = np.diff(firsts, append=len(spaces))
    touching = is_mark[spaces[firsts] - 1] | is_mark[spaces[firsts] + lengths]
    return spaces[np.repeat(touching, lengths)]
