"""Building a costly part at its first use, however many threads ask."""

import threading
from collections.abc import Callable
from typing import TypeVar

Part = TypeVar("Part")


def once(build: Callable[[], Part]) -> Callable[[], Part]:
    lock = threading.Lock()
    built: list[Part] = []

    def get() -> Part:
        with lock:
            if not built:
                built.append(build())
            return built[0]

    return get
