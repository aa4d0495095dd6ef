"""Recognising table formats in which only a log says which files and rows are live."""

import re
from collections.abc import Callable, Collection

from bknn_dask.errors import InputError
from bknn_dask.storage import redact

MARKS = {
    "_delta_log": ("a Delta table", None),
    ".hoodie": ("a Hudi table", None),
    "metadata": ("an Iceberg table", r"(v\d+|\d+-.+)\.metadata\.json(\.gz)?|version-hint\.text"),
    "snapshot": ("a Paimon table", r"snapshot-\d+"),
}
"""By the name of a folder in a table's root: the format, and a file that must be in the folder."""


def format_of(names: Collection[str], names_in: Callable[[str], list[str]]) -> str | None:
    """What a folder with these `names` in it is the root of."""
    for mark, (kind, proof) in MARKS.items():
        if mark in names and (not proof or any(re.fullmatch(proof, n) for n in names_in(mark))):
            return kind
    return None


def refusal(root: str, kind: str) -> InputError:
    return InputError(
        f"{redact(root)} holds {kind}, whose files may include deleted rows. "
        "Export it to plain Parquet, or name its live files."
    )


def note(root: str, kind: str) -> str:
    """For files that were named one by one, perhaps by a shell that expanded a glob."""
    return f"{redact(root)} holds {kind}. The files named in it are read whole, live or not."
