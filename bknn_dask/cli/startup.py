"""Keeping what a command does not need out of its process."""

import sys
from contextlib import suppress
from importlib.abc import MetaPathFinder


class _NoPandas(MetaPathFinder):
    def find_spec(self, fullname: str, path: object, target: object = None) -> None:
        if fullname == "pandas":
            raise ModuleNotFoundError(name=fullname)


def skip_pandas() -> None:
    """Keep pyarrow from importing pandas on first use, which costs a quarter second and 50 MB.

    pyarrow has no switch for this, but looks only once, so pandas is hidden for that one look. It
    still imports pandas for a call that cannot do without. Should it ever look again, or insist,
    only the time is lost.
    """
    import pyarrow as pa

    sys.meta_path.insert(0, finder := _NoPandas())
    try:
        with suppress(ImportError):
            pa.array([0])
    finally:
        sys.meta_path.remove(finder)
