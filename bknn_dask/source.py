"""Digests of the package's own source, which tell apart code that one version number covers."""

import hashlib
from collections.abc import Iterable
from functools import cache
from pathlib import Path

import bknn_dask

PACKAGE = Path(__file__).parent


def modules() -> list[Path]:
    """The source files, without what an editor leaves beside them."""
    return [
        file
        for file in PACKAGE.rglob("*.py")
        if all(map(str.isidentifier, file.relative_to(PACKAGE).with_suffix("").parts))
    ]


def digest(files: Iterable[Path]) -> str:
    """The same wherever the package is installed, and whichever line ends its checkout has."""
    total = hashlib.sha256()
    for name in sorted(file.relative_to(PACKAGE).as_posix() for file in files):
        code = (PACKAGE / name).read_bytes().replace(b"\r\n", b"\n")
        total.update(name.encode() + hashlib.sha256(code).digest())
    return total.hexdigest()


def build() -> str:
    """The version and the source that this process runs, such as `0.2.0 (source 5e0c41d2a9b7)`."""
    return f"{bknn_dask.__version__} (source {_package_digest()[:12]})"


@cache  # a process goes on running what it has loaded, even once the files are upgraded
def _package_digest() -> str:
    return digest(modules())
