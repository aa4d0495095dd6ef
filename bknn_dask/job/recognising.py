"""Knowing an input file again in a folder that recorded it under another name or stamp."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from email.utils import parsedate_to_datetime

from bknn_dask import storage
from bknn_dask.output.folder import OutputFolder
from bknn_dask.output.manifest import Part, Source
from bknn_dask.tables import InputFile

_AZURE_ACCOUNT = re.compile(r"(://[^/@]+)@[^/]+")


def recorded_url(file: InputFile) -> str:
    """Without credentials, and fit for JSON even where the name on disk is not UTF-8."""
    return storage.redact(file.url).encode(errors="backslashreplace").decode() + file.tag


def former_url(file: InputFile) -> str:
    """As release 0.1 recorded it: with no tag for its query, and no Azure account."""
    return _AZURE_ACCOUNT.sub(r"\1", recorded_url(file).removesuffix(file.tag))


def with_recorded_names(
    inputs: Sequence[InputFile], recorded: Mapping[str, Source]
) -> list[InputFile]:
    """`inputs`, where one that the folder knows by its name with no tag keeps that name."""
    claims = Counter(file.name.removesuffix(file.tag) for file in inputs)
    taken = {file.name for file in inputs}

    def renamed(file: InputFile) -> InputFile:
        bare = file.name.removesuffix(file.tag)
        if bare in taken or bare not in recorded or file.name in recorded:
            return file
        url = recorded[bare].url
        is_same = url == recorded_url(file) or (url == former_url(file) and claims[bare] == 1)
        return replace(file, name=bare) if is_same else file

    return [renamed(file) for file in inputs]


class Versions:
    """Tells whether the results in a folder are those of an input as it is now."""

    def __init__(self, folder: OutputFolder, parts: Mapping[str, Part | None]) -> None:
        self._folder = folder
        self._first_parts: dict[str, str] = {}
        for name in sorted(parts, reverse=True):
            for span in part.spans if (part := parts[name]) else ():
                self._first_parts[span.file] = name

    def unchanged(self, source: Source, file: InputFile) -> Source | None:
        """`source` brought up to date, unless the file has changed since."""
        # A file may have moved, but the answers to two queries can be alike in size and time.
        if "#" in source.url and not source.url.endswith(file.tag):
            return None
        now = {"url": recorded_url(file), "stamp": file.stamp}
        if source.stamp == file.stamp:
            return source.model_copy(update=now)
        if source.stamp == f"{file.size}:" and self._is_older_than_its_results(file):
            return source.model_copy(update=now | {"former_stamp": source.stamp})
        return None

    def _is_older_than_its_results(self, file: InputFile) -> bool:
        """Release 0.1 recorded only the size of such a file, and not the time that it has."""
        modified, part = _time_in(file), self._first_parts.get(file.name)
        if modified is not None and part is not None:
            with suppress(NotImplementedError):
                written = self._folder.fs.modified(f"{self._folder.path}/{part}")
                return modified <= written.timestamp()
        return False


def _time_in(file: InputFile) -> float | None:
    """The latest moment that a stamp from WebHDFS or from a web server can mean."""
    mark = file.stamp.partition(":")[2]
    if mark.isdecimal():
        return int(mark) / 1000
    with suppress(ValueError):
        return parsedate_to_datetime(mark).timestamp() + 1
    return None
