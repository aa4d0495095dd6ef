"""Hive keys: the `year=2024` folders on a file's path."""

import re
from collections.abc import Iterable
from urllib.parse import unquote

Keys = tuple[tuple[str, int | str | None, str], ...]
"""The name, value and Arrow type of each key."""

_KEY = re.compile(r"([^/=]+)=([^/]*)/")
_WHOLE_NUMBER = re.compile(r"0|-?[1-9][0-9]{0,17}")


def hive_keys(folders: Iterable[str]) -> dict[str, Keys]:
    """The keys of each folder. A key is an integer only if it is one in every folder."""
    spelled = {
        folder: {
            unquote(name): None if value in ("", "__HIVE_DEFAULT_PARTITION__") else unquote(value)
            for name, value in _KEY.findall(folder + "/")
        }
        for folder in set(folders)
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
