"""Telling a long task from a stuck one: it takes steps, or it keeps a processor busy."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial

from bknn_dask.progress import counting_steps

_BUSY_SHARE = 0.1
"""Of a core. A thread that only wakes to see whether it can go on uses far less."""


class Pulse:
    """A count that rises for as long as any task that it watches gets on."""

    def __init__(self) -> None:
        self._count = 0
        self._lock = threading.Lock()
        self._last_read: dict[Callable[[], float], tuple[float, float]] = {}

    @contextmanager
    def watching(self) -> Iterator[None]:
        """Around a task, on its own thread."""
        clock = _cpu_clock()
        with self._lock:
            self._last_read[clock] = clock(), time.monotonic()
        try:
            with counting_steps(self._step):
                yield
        finally:
            with self._lock:
                del self._last_read[clock]

    def read(self) -> int:
        with self._lock:
            for clock, (used, then) in self._last_read.items():
                self._last_read[clock] = using, now = clock(), time.monotonic()
                if using - used > _BUSY_SHARE * (now - then):
                    self._step()
        return self._count

    def _step(self) -> None:
        self._count += 1


def _cpu_clock() -> Callable[[], float]:
    """This thread's CPU time, for any thread to read. Where there is none, the process's."""
    if hasattr(time, "pthread_getcpuclockid"):
        return partial(time.clock_gettime, time.pthread_getcpuclockid(threading.get_ident()))
    return partial(time.process_time)
