"""The two ways in which a call can fail, and help with wording them."""

from collections.abc import Iterable
from difflib import get_close_matches


class InputError(ValueError):
    """The call or its input is wrong, so a retry will not help. Exit status 2."""


class RunError(RuntimeError):
    """The run failed, and the same call will resume it. Exit status 1."""


class TransientError(RunError):
    """A failure that a retry may cure: a lost worker, a full disk, a network fault."""


def suggestion(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the known name nearest to `name`, or nothing."""
    nearest = get_close_matches(name, list(known), n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""
