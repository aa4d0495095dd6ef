"""Telling tables from the documents that lie among them, where a name leaves that in doubt."""

from collections.abc import Collection, Sequence

from bknn_dask.errors import InputError
from bknn_dask.settings.tables import TableSettings
from bknn_dask.tables import parquet
from bknn_dask.tables.finding import passed_over
from bknn_dask.tables.formats import is_parquet, opened
from bknn_dask.tables.layout import InputFile
from bknn_dask.tables.partitions import find_columns
from bknn_dask.tables.text.scan import Scan


def without_side_files(
    files: Sequence[InputFile],
    columns: Sequence[str],
    settings: TableSettings,
    notes: list[str],
    known: Collection[str] = (),
) -> list[InputFile]:
    """`files`, but for any like `manifest.csv` that lacks `columns` and is not `known`."""
    others = [
        file.name
        for file in files
        if file.in_doubt and file.name not in known and not _has_all(file, columns, settings)
    ]
    if len(others) == len(files):  # reading them will say what is wrong
        return list(files)
    notes += passed_over(others, "are named like side files, and lack the columns")
    left_out = set(others)
    return [file for file in files if file.name not in left_out]


def _has_all(file: InputFile, columns: Sequence[str], settings: TableSettings) -> bool:
    with opened(file) as source:
        stored = parquet.open_parquet(source) if is_parquet(source, file.name) else None
        try:
            if stored is None:
                find_columns(Scan(source, settings, columns).dialect.names, file, columns)
            else:
                find_columns(stored.schema_arrow.names, file, columns)
        except InputError:
            return False
    return True
