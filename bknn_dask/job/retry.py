"""Telling failures that may pass from those that cannot, and waiting out the first kind."""

import logging
import threading
import time
import traceback
from collections.abc import Callable
from concurrent.futures import Future
from contextvars import copy_context
from typing import TypeVar

from bknn_dask.errors import InputError, RunError
from bknn_dask.storage import redact

log = logging.getLogger(__name__)
Result = TypeVar("Result")

_LONGEST_PAUSE = 30
_BUGS = (ArithmeticError, AssertionError, AttributeError, LookupError, TypeError, ValueError)


class TransientError(RunError):
    """A failure that a retry may cure: a lost worker, a full disk, a network fault."""


def classify(error: Exception, doing: str) -> InputError | RunError:
    """`error` as one of ours, which pickles and holds no credentials."""
    for ours in (TransientError, RunError, InputError):
        if isinstance(error, ours):
            return ours(redact(str(error)))
    kind = type(error).__name__
    message = redact(f"Failed to {doing}: {kind}: {str(error).rstrip('.')}.")
    if isinstance(error, PermissionError) or kind.endswith("CredentialsError"):
        return InputError(message)
    if isinstance(error, _BUGS) and not isinstance(error, OSError):
        place = traceback.extract_tb(error.__traceback__)[-1:]
        return RunError(message + "".join(f" ({at.filename}:{at.lineno})" for at in place))
    return TransientError(message)


def pause_before_retry(error: Exception, failures: int, retries: int) -> float:
    """Seconds to wait after the `failures`-th failure. Raises if there is to be no retry."""
    if not isinstance(error, TransientError):
        raise error from None
    if failures > retries:
        raise RunError(
            f"{error} Gave up after {failures} tries." if retries else str(error)
        ) from None
    seconds = min(2 ** (failures - 1), _LONGEST_PAUSE)
    log.warning("%s Retry %d of %d in %d s.", error, failures, retries, seconds)
    return seconds


def with_retries(doing: str, retries: int, action: Callable[[], Result]) -> Result:
    """Call `action` on the driver, under the same retry rule as a task."""
    failures = 0
    while True:
        try:
            return action()
        except Exception as error:
            log.debug("Failed to %s.", doing, exc_info=True)
            failures += 1
            time.sleep(pause_before_retry(classify(error, doing), failures, retries))


def with_deadline(seconds: float, doing: str, action: Callable[[], Result]) -> Result:
    """Call `action`, which would wait for ever on a frozen peer, with a deadline."""
    outcome: Future[Result] = Future()

    def call() -> None:
        try:
            outcome.set_result(action())
        except BaseException as error:
            outcome.set_exception(error)

    # The context holds the caller's spelling of settings.
    thread = threading.Thread(
        target=copy_context().run, args=[call], name="bknn-deadline", daemon=True
    )
    thread.start()
    thread.join(seconds)
    if not outcome.done():
        raise RunError(f"Failed to {doing}: no answer in {seconds:g} s.")
    return outcome.result()
