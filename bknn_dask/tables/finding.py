"""From files, folders, globs and URLs to a list of files. None is opened."""

import os
import re
import uuid
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from itertools import takewhile
from typing import TYPE_CHECKING, NamedTuple

from bknn_dask.errors import InputError
from bknn_dask.storage import Location, is_http, is_local, naming, redact, resolve
from bknn_dask.tables import lakes
from bknn_dask.tables.hive import hive_keys
from bknn_dask.tables.layout import InputFile
from bknn_dask.tables.listing import Entry, Lister, describe
from bknn_dask.tables.urls import Place, public_path, query_tag, told_apart

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

_TEXT = "csv|tsv|tab|psv|txt"
# Spreadsheets are listed so that they are refused by name, not passed over.
_EXTENSION = rf"\.(parquet|parq|pq|pqt|{_TEXT}|xlsx|xls|ods|c?\d+)"
_PACKING = r"(\.(gz|gzip|bz2|xz|zst|zstd|lz4|zip|snappy))?"
_TEXT_NAME, _TYPED_NAME, _TABLE_NAME = (
    re.compile(start + _PACKING, re.IGNORECASE | re.DOTALL)
    for start in (rf".*\.({_TEXT})", f".*{_EXTENSION}", f"([^.]*|.*{_EXTENSION})")
)
_SIDE_WORD = re.compile(r"readme|licen[sc]e|changelog|manifest|thumbs", re.IGNORECASE)
_SIDE_NAME = re.compile(r"(readme|licen[sc]e)(\.txt)?", re.IGNORECASE)
_MAGIC = re.compile(r"[*?\[]")
_NAMES_SHOWN = 100


@dataclass(frozen=True)
class _Found:
    """The files of one input."""

    place: Place
    folder: str
    entries: list[Entry]
    is_named: bool
    """Whether the user chose the files themselves, and not just where they are."""
    passed_over: list[Entry] = field(default_factory=list)
    notes: tuple[str, ...] = ()


class _Listed(NamedTuple):
    name: str
    entry: Entry
    in_doubt: bool


def find_files(
    inputs: Location | Sequence[Location],
    exclude: Sequence[Location] = (),
    notes: list[str] | None = None,
) -> list[InputFile]:
    """The files of all inputs, once each and sorted by name, but for those in `exclude`.

    What was passed over is added to `notes`.
    """
    inputs = [inputs] if isinstance(inputs, str | os.PathLike) else inputs
    if not inputs:
        raise InputError("No input was given.")
    groups = list(_find_each(inputs, exclude))
    name_of = _namer(groups)
    listed = {
        group.place.url(entry.path): _Listed(
            name_of(entry, group.place),
            entry,
            in_doubt=not group.is_named and bool(_SIDE_WORD.match(_last_name(entry))),
        )
        for group in sorted(groups, key=lambda group: group.is_named)
        for entry in group.entries
    }
    if notes is not None:
        others = {
            name_of(entry, group.place)
            for group in groups
            for entry in group.passed_over
            if group.place.url(entry.path) not in listed
        }
        notes += dict.fromkeys(note for group in groups for note in group.notes)
        notes += passed_over(sorted(others), "are not named like tables")
    return sorted(_input_files(listed), key=lambda file: file.name)


def stamp(file: InputFile) -> str:
    """The file's change stamp now. Raises `InputError` if it is gone."""
    with naming(file.url):
        return describe(*resolve(file.url)).stamp


def passed_over(names: Sequence[str], reason: str) -> list[str]:
    """The note on files that are not read, if there are any."""
    rest = f" and {len(names) - _NAMES_SHOWN:,} more" * (len(names) > _NAMES_SHOWN)
    shown = ", ".join(map(repr, names[:_NAMES_SHOWN])) + rest
    return [f"Files passed over, as they {reason}: {shown}."] if names else []


def _find_each(inputs: Sequence[Location], exclude: Sequence[Location]) -> Iterator[_Found]:
    excluded = [resolve(location) for location in exclude]
    listers: dict[AbstractFileSystem, Lister] = {}
    for location in (os.fspath(each) for each in inputs):
        with naming(location):
            fs, path = resolve(location)
            if fs not in listers:
                here = [p for f, p in excluded if f == fs or (is_local(f) and is_local(fs))]
                listers[fs] = Lister(fs, here)
            found = _find(location, fs, path, listers[fs])
        if not found.entries:
            only_output = listers[fs].has_excluded and not found.passed_over
            where = "outside the output" if only_output else "in Parquet or delimited text"
            raise InputError(f"{redact(location)} matches no file {where}.")
        yield found


def _find(location: str, fs: "AbstractFileSystem", path: str, lister: Lister) -> _Found:
    path = path if is_http(fs) and "?" in path else path.rstrip("/")
    place, folder, parts = Place.of(location, fs, path), path, list[str]()
    try:
        entry = describe(fs, path)
    except FileNotFoundError:
        if not _MAGIC.search(public_path(path)):
            raise
        folder, parts = _split_glob(fs, path)
    else:
        if not entry.is_folder and not lister.stands_for_folder(entry):
            folder = public_path(path).rpartition("/")[0]
            lake = None if _is_text(entry) else lister.lake_around(folder)
            entries = [] if lister.excludes(path) else [entry]
            return _Found(place, folder, entries, True, notes=(lakes.note(*lake),) if lake else ())

    named: list[Entry] = []
    seen: list[Entry] = []
    for entry in lister.matches(folder, parts) if parts else [Entry(folder, True)]:
        if entry.is_folder:
            seen += lister.walk(entry.path)
        else:
            (seen if parts[-1].endswith("*") else named).append(entry)
    tables = named + [entry for entry in seen if _is_table(entry)]
    # Text is no part of a lake table, wherever it lies.
    if not (tables and all(map(_is_text, tables))) and (lake := lister.lake_around(folder)):
        raise lakes.refusal(*lake)
    others = [entry for entry in seen if not _is_table(entry)]
    return _Found(place, public_path(folder), tables, not seen, others)


def _split_glob(fs: "AbstractFileSystem", path: str) -> tuple[str, list[str]]:
    """The folder before the first wildcard, and the rest. A folder's name may have a `[`."""
    parts = path.split("/")
    fixed = next(
        (
            i
            for i, part in enumerate(parts)
            if _MAGIC.search(part)
            and not (is_local(fs) and os.path.isdir("/".join(parts[: i + 1])))
        ),
        len(parts) - 1,
    )
    return "/".join(parts[:fixed]), [part for part in parts[fixed:] if part]


def _namer(groups: Sequence[_Found]) -> Callable[[Entry, Place], str]:
    """Names are relative to the folder that the inputs share, if they are in one store."""
    one_place = len({group.place.shortened() for group in groups}) == 1
    levels = zip(*(group.folder.split("/") for group in groups), strict=False)
    shared = "/".join(names[0] for names in takewhile(lambda names: len(set(names)) == 1, levels))

    def name_of(entry: Entry, place: Place) -> str:
        if one_place:
            return _printable(public_path(entry.path).removeprefix(shared + "/"))
        return _printable(redact(place.shortened().url(entry.path)))

    return name_of


def _input_files(listed: dict[str, _Listed]) -> Iterator[InputFile]:
    folders = {
        url: _printable(public_path(file.entry.path).rpartition("/")[0])
        for url, file in listed.items()
    }
    keys = hive_keys(folders.values())
    for url, clash_tag in told_apart({url: file.name for url, file in listed.items()}).items():
        name, entry, in_doubt = listed[url]
        tag = query_tag(entry.path) if clash_tag is None else clash_tag
        # A query chooses what `export` gives, but seldom what `a.csv` does.
        if clash_tag or (tag and not _TYPED_NAME.fullmatch(_last_name(entry))):
            name += tag
        is_marked = bool(entry.mark) or entry.size == 0
        # With no mark to go by, no version of the file counts as one that was seen before.
        version = entry.stamp if is_marked else entry.stamp + uuid.uuid4().hex
        yield InputFile(
            url, name, entry.size, version, keys[folders[url]], tag, is_marked, in_doubt
        )


def _last_name(entry: Entry) -> str:
    return public_path(entry.path).rpartition("/")[2]


def _is_table(entry: Entry) -> bool:
    name = _last_name(entry)
    return bool(_TABLE_NAME.fullmatch(name)) and not _SIDE_NAME.fullmatch(name)


def _is_text(entry: Entry) -> bool:
    return bool(_TEXT_NAME.fullmatch(_last_name(entry)))


def _printable(name: str) -> str:
    """A name that is not UTF-8 on disk could not go into a Parquet column."""
    return name.encode(errors="surrogateescape").decode(errors="backslashreplace")
