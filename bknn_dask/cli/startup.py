"""Keeping what a command does not need out of its process."""

import sys
from importlib.abc import MetaPathFinder


class _NoPandas(MetaPathFinder):
    def find_spec(self, fullname: str, path: object, target: object = None) -> None:
        if fullname == "pandas":
            raise ModuleNotFoundError(name=fullname)


def skip_pandas() -> None:
    """Keep pyarrow from importing pandas on first use, which costs half a second and 50 MB.

    pyarrow looks once. It still imports pandas for a call that cannot do without.
    """
    import pyarrow as pa

    sys.meta_path.insert(0, finder := _NoPandas())
    try:
        pa.array([0])
    finally:
        sys.meta_path.remove(finder)
