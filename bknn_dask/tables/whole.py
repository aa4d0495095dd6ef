"""A whole training table, whose columns and their types no model has fixed yet."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass

import pyarrow as pa
import pyarrow.compute as pc

from bknn_dask.errors import InputError
from bknn_dask.limits import MAX_MODEL_BYTES
from bknn_dask.settings.tables import TableSettings
from bknn_dask.storage import Location
from bknn_dask.tables import parquet
from bknn_dask.tables.finding import find_files
from bknn_dask.tables.formats import is_parquet, opened
from bknn_dask.tables.plan import InputFile
from bknn_dask.tables.reading import EMPTY_FILE, find_columns, key_column
from bknn_dask.tables.schemas import stack
from bknn_dask.tables.text import reading as text
from bknn_dask.tables.text.dialect import Dialect
from bknn_dask.tables.text.notation import Clues, convert
from bknn_dask.values.guessing import guess_kind
from bknn_dask.values.indexes import index_columns, mark_index
from bknn_dask.values.kinds import Kind, plain
from bknn_dask.values.names import fold, locate
from bknn_dask.values.text import BOOLEAN_WORDS, as_text, map_distinct, without_missing_words


@dataclass
class _Part:
    """One file's rows. Those of a text file are still text."""

    file: InputFile
    table: pa.Table
    unread: list[str]
    index: list[str]
    dialect: Dialect | None


def read_table(
    inputs: Location | Sequence[Location],
    settings: TableSettings,
    target: str,
    features: Sequence[str] = (),
    ignore: Sequence[str] = (),
) -> tuple[pa.Table, tuple[str, ...]]:
    """All rows of the inputs, and notes on the guesses that were not the default.

    Columns that `features` or `ignore` rule out are not read, and come back as nulls.
    """
    notes: list[str] = []
    parts, size = [], 0
    for file in find_files(inputs):
        if (part := _read_file(file, settings, target, features, ignore, notes)) is not None:
            parts.append(part)
            size += part.table.nbytes
            text.check_size(size, MAX_MODEL_BYTES)
    if not parts:
        raise InputError("The training set is empty: its files hold no rows.")

    index = {name for part in parts for name in part.index}
    _align(parts, index)
    texts = [part for part in parts if part.dialect is not None]
    if texts:
        _give_types(texts, settings, target, notes)
    table = stack([part.table for part in parts])
    unread = [
        n for n in dict.fromkeys(n for p in parts for n in p.unread) if n not in table.schema.names
    ]
    nothing = pa.nulls(table.num_rows)
    table = pa.Table.from_arrays(
        [*table.columns, *[nothing] * len(unread)], table.column_names + unread
    )
    return mark_index(table, sorted(index)), tuple(dict.fromkeys(notes))


def _read_file(
    file: InputFile,
    settings: TableSettings,
    target: str,
    features: Sequence[str],
    ignore: Sequence[str],
    notes: list[str],
) -> _Part | None:
    with opened(file) as source:
        scan = stored = None
        if is_parquet(source, file.name):
            stored = parquet.open_parquet(source)
            if stored.metadata.num_rows == 0:
                return None
            schema = stored.schema_arrow
        else:
            scan = text.Scan(source, settings, [target, *features])
            if not scan.dialect.names:
                notes.append(EMPTY_FILE)
                return None
            schema = pa.schema([(name, pa.string()) for name in scan.dialect.names])

        # Keys above the folder that was given are the same in every row, and count only by name.
        keys = [name for name, _, _ in file.keys]
        own = [*schema.names, *(key for key in keys if f"/{key}=" in f"/{file.name}")]
        ignored = {name for name in own if name in ignore}
        loosely = {fold(name) for name in ignore if name not in ignored}
        chosen = features or [n for n in own if n not in ignored and fold(n) not in loosely]
        positions = sorted(
            set(find_columns(schema.names, file, [*chosen]).values())
            | set(find_columns(schema.names, file, [target]).values())
        )
        width = len(schema.names)
        names = [schema.names[p] for p in positions if p < width]
        if scan is not None:
            table = scan.read_all(names or schema.names[:1])
            notes += scan.notes
        elif stored is not None:
            table = stored.read(names or schema.names[:1], use_threads=False)
    if table.num_rows == 0:
        return None
    columns = {name: table[name] for name in names}
    columns |= {
        keys[p - width]: key_column(file, p - width, table) for p in positions if p >= width
    }
    unread = [name for name in own if name not in columns]
    return _Part(file, pa.table(columns), unread, index_columns(schema), scan and scan.dialect)


def _align(parts: list[_Part], index: set[str]) -> None:
    """Give all parts the same columns in the same order. Only an index may be absent from some."""
    if len(parts) == 1:
        return
    names = parts[0].table.column_names
    known = set(map(fold, names))
    everywhere = set.intersection(*(set(part.table.column_names) for part in parts))
    others = {fold(n): n for part in parts for n in part.table.column_names if fold(n) not in known}
    names = [name for name in [*names, *others.values()] if name in everywhere or name not in index]
    for part in parts:
        try:
            positions = locate(part.table.column_names, names)
        except InputError as error:
            raise InputError(
                f"{part.file.name} lacks what other training files have. {error} "
                "--ignore leaves a column out."
            ) from None
        part.table = part.table.select(list(positions.values())).rename_columns(names)


def _give_types(parts: list[_Part], settings: TableSettings, target: str, notes: list[str]) -> None:
    """Convert text to what it spells, judged by all rows of all files."""
    names = parts[0].table.column_names
    target = names[locate(names, [target])[target]]
    kinds: dict[str, Kind] = {}
    for name in names:
        columns = [as_text(part.table[name]) for part in parts]
        kinds[name] = guess_kind(pa.concat_arrays(columns))
    if kinds[target] not in ("number", "boolean"):
        kinds[target] = "text"

    for part in parts:
        assert part.dialect is not None
        clues = Clues(kinds, part.dialect, settings)
        try:
            clues.see(part.table)
            dialect = clues.settle(notes)
        except InputError as error:
            raise InputError(f"{part.file.name}: {error}") from None
        part.table = pa.table({n: _typed(part.table[n], kinds[n], n, dialect) for n in names})


def _typed(column: pa.ChunkedArray, kind: Kind, name: str, dialect: Dialect) -> pa.Array:
    words = as_text(column)
    if kind == "boolean":
        words = pc.ascii_lower(without_missing_words(words))
        return map_distinct(words, BOOLEAN_WORDS.get, pa.bool_())
    if kind == "number":
        with suppress(pa.ArrowInvalid):
            whole = without_missing_words(words)
            whole[:32].cast(pa.int64())
            return whole.cast(pa.int64())
    return plain(convert(words, kind, name, dialect))
