"""Listing a local or remote file system afresh, with a size and a change stamp for each file."""

import glob
import os
import stat
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from bknn_dask.errors import InputError
from bknn_dask.storage import is_local, naming, redact

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

_CHANGE_MARKS = ("ETag", "etag", "generation", "CRC", "mtime", "modify", "last_modified", "created")


class Entry(NamedTuple):
    path: str
    is_folder: bool
    size: int = 0
    stamp: str = ""


def is_hidden(name: str) -> bool:
    """Whether writers of data sets use this name for what is not data, as with `_SUCCESS`."""
    return name.startswith((".", "~$")) or (name.startswith("_") and "=" not in name)


def describe(fs: "AbstractFileSystem", path: str) -> Entry:
    """What is at `path`. Raises `FileNotFoundError` if nothing is."""
    if is_local(fs):
        return _local_entry(path)
    fs.invalidate_cache()
    return _remote_entry(path, fs.info(path))


def matches(fs: "AbstractFileSystem", base: str, pattern: str) -> list[Entry]:
    """The files and folders under `base` that fit a glob."""
    if is_local(fs):
        found = glob.glob(pattern, root_dir=base or "/", recursive=True)
        return [_listed(f"{base}/{path.replace(os.sep, '/').rstrip('/')}") for path in found]
    fs.invalidate_cache()
    found = fs.glob(f"{base}/{pattern}" if base else pattern, detail=True)
    return [_remote_entry(path, info) for path, info in found.items()]


def walk(fs: "AbstractFileSystem", folder: str) -> Iterator[Entry]:
    """Every file under `folder` that is not hidden or in a hidden folder."""
    if is_local(fs):
        yield from _walk_local(folder, frozenset())
        return
    for path, info in fs.find(folder, detail=True).items():
        parts = path.removeprefix(folder).strip("/").split("/")
        _check_not_delta(folder, parts)
        if not path.endswith("/") and not any(map(is_hidden, parts)):
            yield _remote_entry(path, info)


def _walk_local(folder: str, above: frozenset[str]) -> Iterator[Entry]:
    # fsspec does not follow links to folders, and a link may lead back to where it began.
    if (real := os.path.realpath(folder)) in above:
        return
    with naming(folder):
        names = os.listdir(folder or "/")
    _check_not_delta(folder, names)
    for name in names:
        if not is_hidden(name):
            entry = _listed(f"{folder}/{name}")
            yield from _walk_local(entry.path, above | {real}) if entry.is_folder else [entry]


def _check_not_delta(folder: str, names: list[str]) -> None:
    if "_delta_log" in names:
        raise InputError(
            f"{redact(folder)} holds a Delta table, whose files may include deleted rows. "
            "Export it to plain Parquet, or name its live files."
        )


def _listed(path: str) -> Entry:
    with naming(path):
        return _local_entry(path)


def _local_entry(path: str) -> Entry:
    status = os.stat(path or "/")
    if stat.S_ISDIR(status.st_mode):
        return Entry(path, is_folder=True)
    if not stat.S_ISREG(status.st_mode):
        raise InputError(f"{path} is a pipe or a device. Save its rows to a file first.")
    return Entry(path, False, status.st_size, f"{status.st_size}:{status.st_mtime_ns}")


def _remote_entry(path: str, info: Mapping[str, Any]) -> Entry:
    size = info.get("size") or 0
    mark = next((info[key] for key in _CHANGE_MARKS if info.get(key)), "")
    mark = mark.timestamp() if hasattr(mark, "timestamp") else mark
    return Entry(path, info["type"] == "directory", size, f"{size}:{mark}".replace('"', ""))
