"""How long work tells its caller where it is."""

from collections.abc import Callable

Progress = Callable[[str, float, float], None]
"""Called with a stage's name, the amount of it that is done, and its total."""


class RowStage(str):
    """The name of a stage whose amounts count rows, so that a display can give their speed."""


def silent(stage: str, done: float, total: float) -> None:
    """The `Progress` of a caller who gave none."""
