"""From files, folders, globs and URLs to a list of files. None is opened."""

import os
import re
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import takewhile
from urllib.parse import unquote

from bknn_dask.errors import InputError
from bknn_dask.storage import Location, is_local, naming, redact, resolve
from bknn_dask.tables.layout import InputFile
from bknn_dask.tables.listing import Entry, describe, is_hidden, matches, walk

# Spreadsheets are listed so that they are refused by name, not passed over.
_TABLE_NAME = re.compile(
    r"(?!readme|licen[sc]e|changelog|manifest|thumbs|.*_\$folder\$)"
    r"([^.]*|.*\.(parquet|parq|pq|pqt|csv|tsv|tab|psv|txt|xlsx|xls|ods|c?\d+))"
    r"(\.(gz|gzip|bz2|xz|zst|zstd|lz4|zip|snappy))?",
    re.IGNORECASE | re.DOTALL,
)
_MAGIC = re.compile(r"[*?\[]")
_KEY = re.compile(r"([^/=]+)=([^/]*)/")
_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,17}")


@dataclass(frozen=True)
class _Found:
    """The files of one input. A path within its file system is a URL between `head` and `tail`."""

    head: str
    tail: str
    folder: str
    entries: list[Entry]


def find_files(
    inputs: Location | Sequence[Location], exclude: Sequence[Location] = ()
) -> list[InputFile]:
    """The files of all inputs, once each and sorted by name, but for those in `exclude`."""
    inputs = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    if not inputs:
        raise InputError("No input was given.")
    excluded = [resolve(location) for location in exclude]
    groups = []
    for location in inputs:
        fs, _ = resolve(location)
        passed_over = tuple(f"{p.rstrip('/')}/" for f, p in excluded if f.protocol == fs.protocol)
        found = _find(os.fspath(location))
        entries = [e for e in found.entries if not f"{e.path}/".startswith(passed_over)]
        if not entries:
            where = "outside the output" if found.entries else "in Parquet or delimited text"
            raise InputError(f"{redact(os.fspath(location))} matches no file {where}.")
        groups.append(_Found(found.head, found.tail, found.folder, entries))

    one_place = len({(group.head, group.tail) for group in groups}) == 1
    levels = zip(*(group.folder.split("/") for group in groups), strict=False)
    shared = "/".join(names[0] for names in takewhile(lambda names: len(set(names)) == 1, levels))
    listed = {}
    for group in groups:
        for entry in group.entries:
            url = group.head + entry.path + group.tail
            name = entry.path.removeprefix(shared + "/") if one_place else redact(url)
            listed[_printable(name.partition("?")[0] if "://" in entry.path else name)] = url, entry
    keys = _hive_keys([entry.path for _, entry in listed.values()])
    return [
        InputFile(url, name, entry.size, entry.stamp, keys[entry.path.rpartition("/")[0]])
        for name, (url, entry) in sorted(listed.items())
    ]


def stamp(file: InputFile) -> str:
    """The file's change stamp now. Raises `InputError` if it is gone."""
    with naming(file.url):
        return describe(*resolve(file.url)).stamp


def _find(location: str) -> _Found:
    fs, path = resolve(location)
    path = path.rstrip("/")
    head = tail = ""
    if not is_local(fs):
        first, chained, rest = location.partition("::")
        first = first.rstrip("/")
        # What stands before the path is kept, since it may hold a host and credentials.
        head = first.removesuffix(path) if first.endswith(path) else f"{first.split(':')[0]}://"
        tail = chained + rest

    with naming(location):
        try:
            entry = describe(fs, path)
        except FileNotFoundError:
            if not _MAGIC.search(path):
                raise
        else:
            if not entry.is_folder:
                return _Found(head, tail, path.rpartition("/")[0], [entry])
            return _Found(head, tail, path, [e for e in walk(fs, path) if _is_table(e)])

        base, pattern = _split_glob(path, local=is_local(fs))
        entries: list[Entry] = []
        for entry in matches(fs, base, pattern):
            parts = entry.path.removeprefix(base).strip("/").split("/")
            if any(is_hidden(part) and f"/{part[0]}" not in f"/{pattern}" for part in parts):
                continue
            if entry.is_folder:
                entries += filter(_is_table, walk(fs, entry.path))
            elif _is_table(entry) or not pattern.endswith("*"):
                entries.append(entry)
        return _Found(head, tail, base, entries)


def _split_glob(path: str, *, local: bool) -> tuple[str, str]:
    """The folder before the first wildcard, and the rest. A folder's name may have a `[`."""
    parts = path.split("/")
    fixed = next(
        (
            i
            for i, part in enumerate(parts)
            if _MAGIC.search(part) and not (local and os.path.isdir("/".join(parts[: i + 1])))
        ),
        len(parts) - 1,
    )
    return "/".join(parts[:fixed]), "/".join(parts[fixed:])


def _is_table(entry: Entry) -> bool:
    return bool(_TABLE_NAME.fullmatch(entry.path.rpartition("/")[2]))


def _printable(name: str) -> str:
    """A name that is not UTF-8 on disk could not go into a Parquet column."""
    return name.encode(errors="surrogateescape").decode(errors="backslashreplace")


def _hive_keys(paths: list[str]) -> dict[str, tuple[tuple[str, int | str | None, str], ...]]:
    """The keys of each folder. A key is an integer only if it is one in every folder."""
    spelled = {
        folder: {
            unquote(name): None if value in ("", "__HIVE_DEFAULT_PARTITION__") else unquote(value)
            for name, value in _KEY.findall(_printable(folder) + "/")
        }
        for folder in {path.rpartition("/")[0] for path in paths}
    }
    words = {
        name
        for keys in spelled.values()
        for name, value in keys.items()
        if value is not None and not _WHOLE_NUMBER.fullmatch(value)
    }
    return {
        folder: tuple(
            (name, value, "string") if name in words else (name, value and int(value), "int64")
            for name, value in keys.items()
        )
        for folder, keys in spelled.items()
    }
