"""How long work tells its caller where it is."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar

Progress = Callable[[str, float, float], None]
"""Called with a stage's name, the amount of it that is done, and its total."""


class RowStage(str):
    """The name of a stage whose amounts count rows, so that a display can give their speed."""


def silent(stage: str, done: float, total: float) -> None:
    """The `Progress` of a caller who gave none."""


_on_step: ContextVar[Callable[[], None]] = ContextVar("on_step", default=lambda: None)


def step() -> None:
    """Say that the work has got a little further, for whoever watches it for a stall."""
    _on_step.get()()


@contextmanager
def counting_steps(count: Callable[[], None]) -> Iterator[None]:
    token = _on_step.set(count)
    try:
        yield
    finally:
        _on_step.reset(token)
