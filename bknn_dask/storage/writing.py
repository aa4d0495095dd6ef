"""Writing a file, and seeing that it has landed."""

import os
import uuid
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

from bknn_dask.storage.failures import naming
from bknn_dask.storage.locations import Location, is_local, resolve
from bknn_dask.storage.reading import info

if TYPE_CHECKING:
    from fsspec import AbstractFileSystem


def write_bytes(location: Location, data: bytes) -> None:
    """Write a file that appears whole or not at all, making its folders."""
    fs, path = resolve(location)
    with naming(location):
        if not is_local(fs):
            # Object stores have no folders, and publish an object only once it is complete.
            if not fs.async_impl:
                fs.makedirs(fs._parent(path), exist_ok=True)
            fs.pipe_file(path, data)
            check_landed(fs, path, len(data))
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


def check_landed(fs: "AbstractFileSystem", path: str, size: int) -> None:
    """Raise unless a write is there. Only an object store's own answer vouches for that."""
    if not fs.async_impl:
        with suppress(FileNotFoundError):
            if info(fs, path)["size"] == size:
                return
        raise OSError(f"what was written to {path} is not there")
