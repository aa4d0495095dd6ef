"""Files by local path or fsspec URL, with errors that name them and never show credentials."""

import os
import re
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from bknn_dask.errors import InputError
from bknn_dask.extras import require

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem

Location = str | os.PathLike[str]

_URL = re.compile(r"([a-z][a-z0-9+.-]*::)*[a-z][a-z0-9+.-]+://", re.IGNORECASE)
_USER = re.compile(r"(?<=://)([^/\s:]+:(?!\d+/)\S*|[^/\s]*)@")
_QUERY = re.compile(r"(://[^\s?]*)\?[^\s='\"]+=[^\s'\"]*")


def redact(text: str) -> str:
    """`text` without the user, password and query of any URL in it."""
    return _QUERY.sub(r"\1", _USER.sub("", text)) if "://" in text else text


def is_url(location: Location) -> bool:
    """Whether `location` names its protocol, as opposed to being a plain path."""
    return bool(_URL.match(os.fspath(location)))


def resolve(location: Location) -> tuple["AbstractFileSystem", str]:
    """The file system that holds `location`, and the absolute path within it."""
    import fsspec

    url = os.fspath(location)
    if not url or "\0" in url:
        raise InputError(f"{url!r} is not a path.")
    if not is_url(url):
        return fsspec.filesystem("file"), Path(os.path.abspath(os.path.expanduser(url))).as_posix()
    if re.search(r"(^|::)s3a?://", url):
        require("s3", "s3fs")
    try:
        return fsspec.core.url_to_fs(url)
    except (ImportError, ValueError, TypeError) as error:
        raise InputError(redact(f"Cannot open {url}: {error}")) from None


def is_local(fs: "AbstractFileSystem") -> bool:
    """Whether paths in `fs` are paths of the operating system."""
    return "local" in fs.protocol


def lies_within(location: Location, other: Location) -> bool:
    """Whether `location` is `other` or is inside it, whatever links lead to either."""

    def identity(each: Location) -> str:
        fs, path = resolve(each)
        place = (
            Path(os.path.realpath(path)).as_posix() if is_local(fs) else fs.unstrip_protocol(path)
        )
        return place.rstrip("/") + "/"

    return identity(location).startswith(identity(other))


@contextmanager
def naming(location: Location) -> Iterator[None]:
    """Turn the failures that a retry cannot cure into an `InputError` that names `location`."""
    try:
        yield
    except FileNotFoundError:
        raise InputError(f"{redact(os.fspath(location))} does not exist.") from None
    except IsADirectoryError:
        raise InputError(f"{redact(os.fspath(location))} is a folder, not a file.") from None
    except (NotADirectoryError, FileExistsError):
        raise InputError(f"Part of the path {redact(os.fspath(location))} is a file.") from None
    except PermissionError as error:
        reason = error.strerror or error
        raise InputError(redact(f"No access to {os.fspath(location)}: {reason}.")) from None


@contextmanager
def open_file(location: Location, *, scattered: bool = False) -> Iterator[BinaryIO]:
    """Open a file for reading bytes. For `scattered` reads, nothing is fetched ahead."""
    if not is_url(location):
        with naming(location), open(os.path.expanduser(location), "rb") as file:
            yield file
        return
    fs, path = resolve(location)
    # A cached listing would give the size that the file had when it was first seen.
    fs.invalidate_cache(path)
    cache = "none" if scattered else "readahead"
    with naming(location), fs.open(path, "rb", block_size=2**23, cache_type=cache) as file:
        yield file


def read_bytes(location: Location, limit: int) -> bytes:
    """A whole file, which is refused unread if it holds more than `limit` bytes."""
    with open_file(location) as file:
        pieces: list[bytes] = []
        size = getattr(file, "size", None) or 0
        if not is_url(location):
            size = os.fstat(file.fileno()).st_size
        read = 0
        while max(size, read) <= limit and (piece := file.read(max(size - read, 2**20))):
            pieces.append(piece)
            read += len(piece)
    if max(size, read) > limit:
        raise InputError(f"{redact(os.fspath(location))} is over the limit of {limit:,} bytes.")
    return b"".join(pieces)


def write_bytes(location: Location, data: bytes) -> None:
    """Write a file that appears whole or not at all, making its folders."""
    fs, path = resolve(location)
    with naming(location):
        if not is_local(fs):
            # Object stores have no folders, and publish an object only once it is complete.
            if not fs.async_impl:
                fs.makedirs(fs._parent(path), exist_ok=True)
            fs.pipe_file(path, data)
            return
        final = Path(path)
        final.parent.mkdir(parents=True, exist_ok=True)
        draft = final.with_name(f".{uuid.uuid4().hex}.tmp")
        try:
            with draft.open("wb") as file:
                file.write(data)
                file.flush()
                os.fsync(file.fileno())
            draft.replace(final)
        finally:
            with suppress(FileNotFoundError):
                draft.unlink()
