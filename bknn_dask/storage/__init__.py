"""Files by local path or fsspec URL, with errors that name them and never show credentials."""

from bknn_dask.storage.failures import Meaning, meaning_of, naming, worded
from bknn_dask.storage.locations import (
    Location,
    is_chained,
    is_http,
    is_local,
    is_url,
    lies_within,
    protocols,
    redact,
    resolve,
)
from bknn_dask.storage.reading import Download, info, open_file, read_bytes
from bknn_dask.storage.writing import check_landed, write_bytes

__all__ = [
    "Download",
    "Location",
    "Meaning",
    "check_landed",
    "info",
    "is_chained",
    "is_http",
    "is_local",
    "is_url",
    "lies_within",
    "meaning_of",
    "naming",
    "open_file",
    "protocols",
    "read_bytes",
    "redact",
    "resolve",
    "worded",
    "write_bytes",
]
