"""How kernels are compiled: serial, without the GIL, and cached where that is possible."""

import contextlib
import hashlib
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any

import numba
from numba.core.caching import FunctionCache

# Fusing a multiply and an add is the only liberty taken: NaN and infinity keep their meaning.
_FUSED = {"contract"}


@cache
def _source_stamp() -> str:
    package = Path(__file__).parents[1]
    folders = ("compiled", "neighbors", "posterior")
    files = sorted(file for name in folders for file in (package / name).rglob("*.py"))
    return hashlib.sha256(b"".join(file.read_bytes() for file in files)).hexdigest()


class _Cache(FunctionCache):
    """numba watches only a kernel's own file, but kernels inline steps from other files."""

    def _index_key(self, sig: Any, codegen: Any) -> Any:
        return (*super()._index_key(sig, codegen), _source_stamp())

    def save_overload(self, sig: Any, data: Any) -> None:
        with contextlib.suppress(OSError):  # a full disk costs only a later recompile
            super().save_overload(sig, data)


def _compiler(*, fused: bool, entry: bool) -> Callable[[Callable[..., Any]], Any]:
    options: dict[str, Any] = {"fastmath": _FUSED if fused else False, "error_model": "numpy"}
    options["no_cfunc_wrapper"] = True
    if entry:
        options["nogil"] = True
    else:
        options |= {"_nrt": False, "forceinline": True, "no_cpython_wrapper": True}

    def compile_lazily(function: Callable[..., Any]) -> Any:
        dispatcher: Any = numba.njit(function, **options)
        if entry:
            with contextlib.suppress(RuntimeError):  # no folder is writable: compile each run
                dispatcher._cache = _Cache(function)
        return dispatcher

    return compile_lazily


kernel = _compiler(fused=True, entry=True)
"""Compiles a function that Python calls."""

step = _compiler(fused=True, entry=False)
"""Compiles a function that only kernels call. It is inlined, and may not allocate."""

strict_kernel = _compiler(fused=False, entry=True)
strict_step = _compiler(fused=False, entry=False)
"""The same with every operation rounded, so that distances tie alike on every machine."""
