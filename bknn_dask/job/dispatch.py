"""Feeding calls to a cluster a few at a time, with retries and a watch for stalls."""

import heapq
import itertools
import pickle
import queue
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any

from distributed import Future, KilledWorker, get_worker

from bknn_dask.errors import RunError
from bknn_dask.job.cluster import Cluster
from bknn_dask.job.failures import PassingError, classify, pause_before_retry
from bknn_dask.settings.job import RunSettings
from bknn_dask.spelling import option

_POLL_SECONDS = 0.2
_CENSUS_SECONDS = 2
_BACKLOG = 64
"""Calls queued beyond two for each thread, so that an adaptive cluster sees a reason to grow."""
_BACKLOG_BYTES = 2**23


@dataclass
class Call:
    """A function that a worker calls with the job's broadcast and `arguments`."""

    doing: str
    payload: bytes
    failures: int = 0

    @classmethod
    def of(cls, doing: str, function: Callable[..., Any], *arguments: Any) -> "Call":
        # As bytes, Dask neither searches the arguments nor shows their URLs in its logs.
        return cls(doing, pickle.dumps((function, arguments), pickle.HIGHEST_PROTOCOL))


def _attempt(name: str, doing: str, payload: bytes) -> Any:
    """Runs on a worker. A failure is returned, for the driver to judge and word."""
    try:
        broadcast: Any = get_worker().plugins.get(name)
        if broadcast is None:
            raise PassingError(f"Failed to {doing}: the worker does not hold the model.")
        broadcast.assignment()
        function, arguments = pickle.loads(payload)
        return function(broadcast, *arguments)
    except Exception as error:
        return classify(error, doing)


class Dispatcher:
    """Runs calls under one broadcast. Its memory does not grow with their number."""

    def __init__(self, cluster: Cluster, broadcast: str, settings: RunSettings) -> None:
        self._cluster, self._broadcast, self._settings = cluster, broadcast, settings
        self._serial = itertools.count()
        self._workers: dict[str, int] = {}
        self._counted = -float("inf")

    @property
    def threads(self) -> int:
        """The cluster's threads, as they were a moment ago."""
        if time.monotonic() - self._counted > _CENSUS_SECONDS:
            self._workers = self._cluster.threads()
            self._counted = time.monotonic()
        return sum(self._workers.values())

    def run(self, calls: Iterable[Call]) -> Iterator[Any]:
        """The result of each call, as they finish."""
        calls = iter(calls)
        running: dict[Future, Call] = {}
        delayed: list[tuple[float, int, Call]] = []
        finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        progressed = time.monotonic()
        try:
            while True:
                self._cluster.check_connected()
                due = delayed and delayed[0][0] <= time.monotonic()
                call = heapq.heappop(delayed)[2] if due else None
                if not call and finished.empty() and self._has_room(running, len(delayed)):
                    started = time.monotonic()
                    call = next(calls, None)
                    progressed += time.monotonic() - started  # the driver's time is no stall
                    if not (call or running or delayed):
                        return
                if call:
                    running[self._submit(call, finished)] = call
                    continue
                try:
                    future = finished.get(timeout=_POLL_SECONDS)
                except queue.Empty:
                    self._check_moving(progressed)
                    continue
                call = running.pop(future)
                outcome = self._outcome(future, call)
                if isinstance(outcome, Exception):
                    call.failures += 1
                    pause = pause_before_retry(outcome, call.failures, self._settings.retries)
                    heapq.heappush(delayed, (time.monotonic() + pause, next(self._serial), call))
                else:
                    yield outcome
                    progressed = time.monotonic()
        finally:
            for future in running:
                future.release()

    def _has_room(self, running: dict[Future, Call], delayed: int) -> bool:
        backlog = len(running) + delayed - 2 * max(self.threads, 1)
        if backlog < 0 or delayed:
            return backlog < 0
        return backlog < _BACKLOG and sum(len(c.payload) for c in running.values()) < _BACKLOG_BYTES

    def _submit(self, call: Call, finished: queue.SimpleQueue[Future]) -> Future:
        key = (f"bknn-{call.doing.split()[0]}-{self._broadcast[-16:]}", next(self._serial))
        client = self._cluster.client
        future = client.submit(_attempt, self._broadcast, call.doing, call.payload, key=key)
        future.add_done_callback(finished.put)
        return future

    def _outcome(self, future: Future, call: Call) -> Any:
        try:
            return future.result(min(self._cluster.timeout, self._settings.stall_timeout))
        except CancelledError:
            self._cluster.check_connected()
            return RunError("The scheduler cancelled the job's tasks.")
        except KilledWorker as error:
            worker = error.last_worker.address
            return PassingError(f"Failed to {call.doing}: workers died at it, lastly {worker}.")
        except Exception as error:
            self._cluster.check_connected()
            return classify(error, call.doing)
        finally:
            future.release()

    def _check_moving(self, since: float) -> None:
        limit = self._settings.stall_timeout
        if time.monotonic() - since < limit:
            return
        client = self._cluster.client
        info = self._cluster.ask("reach the scheduler", lambda: client.scheduler_info(-1))
        states = [worker["status"] for worker in info["workers"].values()]
        if not states:
            reason = "the cluster has no workers"
        elif paused := states.count("paused"):
            reason = f"{paused} of {len(states)} workers are paused for lack of memory"
        else:
            reason = "the workers are stuck, or busy with other work or with tasks that take longer"
        raise RunError(
            f"No task has finished in {limit:g} s ({option('stall_timeout')}): {reason}."
        )
