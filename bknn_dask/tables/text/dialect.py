"""How a text file is written."""

from dataclasses import dataclass

from bknn_dask.settings.tables import QuoteEscape
from bknn_dask.values.dates import DateOrder


@dataclass(frozen=True)
class Dialect:
    """All that is needed to read any run of a file's records."""

    names: tuple[str, ...] = ()
    """One for each field of a record; none in a file with no header."""
    delimiter: str = ","
    escape: QuoteEscape = "double"
    encoding: str = "utf-8"
    bare_na: bool = False
    """Whether text is quoted, as R does it, so that an unquoted NA is missing in any column."""
    decimal_commas: frozenset[str] = frozenset()
    """The columns that have them."""
    date_order: DateOrder | None = None
