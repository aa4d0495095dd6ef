"""The plain data that passes between finding, inspecting and reading. All of it pickles."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import pyarrow as pa

from bknn_dask.settings.tables import TableSettings
from bknn_dask.tables.hive import Keys
from bknn_dask.tables.text.dialect import Dialect
from bknn_dask.values.kinds import Kind


@dataclass(frozen=True)
class InputFile:
    """One file of the input, as its folder's listing describes it."""

    url: str = field(repr=False)
    """Absolute. It may hold credentials: show and store `name` instead."""
    name: str
    """The output's `source_file`: relative to the folder that the inputs share."""
    size: int | None
    """None if its store does not say."""
    stamp: str
    """Changes whenever the content may have."""
    keys: Keys = ()
    """The Hive keys in the file's folders."""
    tag: str = ""
    """Stands for what chooses the file in a part of `url` that cannot be shown."""
    is_marked: bool = True
    """Whether its store shows when it changes. If not, `stamp` is new with each listing."""
    in_doubt: bool = False
    """Whether it was found in a folder, under a name that begins like `README` or `manifest`."""
    in_one_pass: bool = False
    """Whether each reading would download it all, or might get other rows. Inspection tells."""

    @property
    def key_fields(self) -> list[pa.Field]:
        return [pa.field(name, pa.type_for_alias(type_)) for name, _, type_ in self.keys]


@dataclass(frozen=True)
class Request:
    """What to read from each file."""

    columns: Mapping[str, Kind]
    """The columns that a model reads: `encoding.kinds`, and `target.kind` for true labels."""
    keep: tuple[str, ...] = ()
    settings: TableSettings = field(default_factory=lambda: TableSettings.parse({}))

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys([*self.columns, *self.keep]))

    @property
    def levels(self) -> list[str]:
        return [name for name, kind in self.columns.items() if kind == "text"]


@dataclass(frozen=True)
class Partition:
    """Consecutive rows of one file that can be read without reading the others."""

    file: InputFile
    first_row: int
    rows: int
    start: int
    stop: int
    """`start` and `stop` count row groups in Parquet, and unpacked bytes in text."""
    dialect: Dialect | None = None
    """How a text file is written. None for Parquet."""
    nanoseconds: tuple[str, ...] = ()
    """The INT96 columns of a Parquet file that must be read to the nanosecond."""


@dataclass(frozen=True)
class Layout:
    """What inspecting a file found."""

    partitions: tuple[Partition, ...]
    """None of them is empty."""
    kept: pa.Schema | None
    """None for a file with neither rows nor the columns asked for."""
    notes: tuple[str, ...] = ()
    """The guesses that were not the default, worded without the file's name."""

    @property
    def rows(self) -> int:
        return sum(partition.rows for partition in self.partitions)


@dataclass(frozen=True)
class Batch:
    """Consecutive rows of one file, with columns named as in the request."""

    source_file: str
    first_row: int
    table: pa.Table
    """The request's `columns`, for the model."""
    kept: pa.Table
    """The request's `keep`, unchanged."""
