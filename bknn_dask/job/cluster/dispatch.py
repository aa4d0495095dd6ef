"""Feeding tasks to a cluster a few at a time, with retries and a watch for stalls."""

import heapq
import itertools
import pickle
import queue
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import CancelledError
from contextlib import contextmanager
from contextvars import copy_context
from dataclasses import dataclass
from typing import Any, Self

from distributed import Client, Future, KilledWorker, get_worker

from bknn_dask.errors import RunError, TransientError
from bknn_dask.job.cluster.broadcast import broadcast
from bknn_dask.job.cluster.connect import Cluster, open_cluster
from bknn_dask.job.retry import classify, pause_before_retry
from bknn_dask.job.tasks import Task
from bknn_dask.job.worker import JobSpec
from bknn_dask.model.model import Model
from bknn_dask.settings.job import ExecutionSettings
from bknn_dask.spelling import option, spelling, uses_flags

_POLL_SECONDS = 0.2
_CENSUS_SECONDS = 2
_BACKLOG = 64
"""Tasks queued beyond two for each thread, so that an adaptive cluster sees a reason to grow."""
_BACKLOG_BYTES = 2**23


@dataclass
class _Submission:
    """A task as it travels, and how often it has failed."""

    kind: str
    doing: str
    payload: bytes
    failures: int = 0

    @classmethod
    def of(cls, task: Task) -> Self:
        # As bytes, Dask neither searches the arguments nor shows their URLs in its logs.
        payload = pickle.dumps((task.function, task.arguments), pickle.HIGHEST_PROTOCOL)
        return cls(task.kind, f"{task.kind} {task.subject}", payload)


@contextmanager
def open_executor(
    settings: ExecutionSettings, client: Client | None, model: Model, spec: JobSpec
) -> Iterator["Executor"]:
    """A cluster whose workers hold the model and are known to be able to do the job."""
    with (
        open_cluster(settings, client) as cluster,
        broadcast(cluster, model, spec, settings.retries) as name,
    ):
        yield Executor(cluster, name, settings)


def _attempt(name: str, doing: str, payload: bytes, flags: bool) -> Any:
    """Runs on a worker. A failure is returned, for the driver to judge and word."""
    try:
        state: Any = get_worker().plugins.get(name)
        if state is None:
            raise TransientError(f"Failed to {doing}: the worker does not hold the model.")
        with spelling(flags=flags):
            state.spec()  # checks a worker that has joined late, before it unpickles anything
            function, arguments = pickle.loads(payload)
            return function(state, *arguments)
    except Exception as error:
        return classify(error, doing)


class Executor:
    """Runs tasks under one broadcast. Its memory does not grow with their number."""

    def __init__(self, cluster: Cluster, broadcast: str, settings: ExecutionSettings) -> None:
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

    def on_driver(self, action: Callable[[], Any]) -> Any:
        """Do heavy work here, without going over the cores that a local cluster was given."""
        pool = self._cluster.local_threads
        return pool.submit(copy_context().run, action).result() if pool else action()

    def run(self, tasks: Iterable[Task]) -> Iterator[Any]:
        """The result of each task, as they finish."""
        waiting = map(_Submission.of, tasks)
        running: dict[Future, _Submission] = {}
        delayed: list[tuple[float, int, _Submission]] = []
        finished: queue.SimpleQueue[Future] = queue.SimpleQueue()
        progressed = time.monotonic()
        try:
            while True:
                self._cluster.check_connected()
                due = delayed and delayed[0][0] <= time.monotonic()
                task = heapq.heappop(delayed)[2] if due else None
                if not task and finished.empty() and self._has_room(running, len(delayed)):
                    started = time.monotonic()
                    task = next(waiting, None)
                    progressed += time.monotonic() - started  # the driver's time is no stall
                    if not (task or running or delayed):
                        return
                if task:
                    running[self._submit(task, finished)] = task
                    continue
                try:
                    future = finished.get(timeout=_POLL_SECONDS)
                except queue.Empty:
                    self._check_moving(progressed)
                    continue
                task = running.pop(future)
                outcome = self._outcome(future, task)
                if isinstance(outcome, Exception):
                    task.failures += 1
                    pause = pause_before_retry(outcome, task.failures, self._settings.retries)
                    heapq.heappush(delayed, (time.monotonic() + pause, next(self._serial), task))
                else:
                    yield outcome
                    progressed = time.monotonic()
        finally:
            for future in running:
                future.release()

    def _has_room(self, running: dict[Future, _Submission], delayed: int) -> bool:
        backlog = len(running) + delayed - 2 * max(self.threads, 1)
        if backlog < 0 or delayed:
            return backlog < 0
        return backlog < _BACKLOG and sum(len(t.payload) for t in running.values()) < _BACKLOG_BYTES

    def _submit(self, task: _Submission, finished: queue.SimpleQueue[Future]) -> Future:
        key = (f"bknn-{task.kind}-{self._broadcast[-16:]}", next(self._serial))
        client = self._cluster.client
        arguments = self._broadcast, task.doing, task.payload, uses_flags()
        future = client.submit(_attempt, *arguments, key=key)
        future.add_done_callback(finished.put)
        return future

    def _outcome(self, future: Future, task: _Submission) -> Any:
        try:
            return future.result(min(self._cluster.timeout, self._settings.stall_timeout))
        except CancelledError:
            self._cluster.check_connected()
            return RunError("The scheduler cancelled the job's tasks.")
        except KilledWorker as error:
            worker = error.last_worker.address
            return TransientError(f"Failed to {task.doing}: workers died at it, lastly {worker}.")
        except Exception as error:
            self._cluster.check_connected()
            return classify(error, task.doing)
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
