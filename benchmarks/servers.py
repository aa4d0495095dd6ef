"""A Dask scheduler and its workers, as processes on loopback."""

import json
import os
import socket
import subprocess
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import psutil
from distributed import Client

from benchmarks.measure import Command

DASK = (sys.executable, "-m", "dask")
_HOST = "127.0.0.1"
LOOPBACK = "--host", _HOST, "--no-dashboard", "--dashboard-address", f"{_HOST}:0"
# Left as they are, the timers of a few dozen idle workers fill a small machine.
_FEW_TIMERS = {
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
}


class Servers:
    def __init__(self, stack: ExitStack) -> None:
        self._stack, self._workers = stack, 0
        with socket.create_server((_HOST, 0)) as free:
            port = str(free.getsockname()[1])
        self.address = f"tcp://{_HOST}:{port}"
        self.scheduler = self.start([*DASK, "scheduler", "--port", port, *LOOPBACK])
        self.client = stack.enter_context(Client(self.address, timeout=120, set_as_default=False))

    def start(self, command: Command, **env: str) -> psutil.Popen:
        """A process that lasts no longer than the cluster."""
        quiet = subprocess.DEVNULL
        process = psutil.Popen(
            list(map(str, command)), stdout=quiet, stderr=quiet, env=os.environ | env
        )
        self._stack.callback(_end, process)
        return process

    def add_workers(self, processes: int, each: int = 1) -> list[psutil.Popen]:
        """Processes with `each` workers of one thread, once all have joined."""
        options = {"nthreads": 1, "memory_limit": 0, "host": _HOST, "dashboard": False}
        options["dashboard_address"] = f"{_HOST}:0"
        started = []
        for _ in range(processes):
            names = map(str, range(self._workers, self._workers + each))
            spec = {n: {"cls": "distributed.Worker", "opts": options | {"name": n}} for n in names}
            command = [*DASK, "spec", self.address, "--spec", json.dumps(spec)]
            started.append(self.start(command, **_FEW_TIMERS))
            self._workers += each
        self.client.wait_for_workers(self._workers, timeout=600)
        return started


@contextmanager
def servers() -> Iterator[Servers]:
    with ExitStack() as stack:
        yield Servers(stack)


def _end(process: psutil.Popen) -> None:
    if process.poll() is None:
        process.kill()
        process.wait()
