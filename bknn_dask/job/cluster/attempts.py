"""Tasks on their way to the workers, and outcomes on their way back. Nothing waits for a worker."""

import itertools
import pickle
import queue
from collections.abc import Collection
from concurrent.futures import CancelledError
from dataclasses import dataclass
from typing import Any, Self

from distributed import Future, KilledWorker

from bknn_dask.errors import InputError, RunError, TransientError
from bknn_dask.job.cluster import holding
from bknn_dask.job.cluster.census import Census
from bknn_dask.job.cluster.connect import Cluster
from bknn_dask.job.cluster.gate import make_gate, sealed
from bknn_dask.job.retry import classify
from bknn_dask.job.tasks import Task
from bknn_dask.spelling import uses_flags


class LostResultError(TransientError):
    """A task finished, but its worker went before it handed over the result."""


@dataclass(eq=False)
class Submission:
    """A task as it travels, and how it has fared."""

    kind: str
    doing: str
    payload: bytes
    failures: int = 0
    mishaps: int = 0
    """Attempts that came to nothing through no fault of the task."""

    @classmethod
    def of(cls, task: Task, job: str) -> Self:
        # As bytes, Dask neither searches the arguments nor shows their URLs in its logs.
        call = pickle.dumps((task.function, task.arguments), pickle.HIGHEST_PROTOCOL)
        doing = f"{task.kind} {task.subject}"
        return cls(task.kind, doing, sealed(holding.attempt, job, doing, call, uses_flags()))


@dataclass
class Attempt:
    task: Submission
    future: Future
    is_replaced: bool = False
    """Whether its worker fell silent, so that another attempt was made."""


class Attempts:
    """Those that are out on the cluster."""

    def __init__(self, cluster: Cluster, job: str) -> None:
        self._cluster, self._job, self._gate = cluster, job, make_gate()
        self._serial = itertools.count()
        self._out: dict[Any, Attempt] = {}
        self._back: queue.SimpleQueue[tuple[Attempt, Any]] = queue.SimpleQueue()

    def start(self, task: Submission, *, urgent: bool = False, among: Collection[str] = ()) -> None:
        client = self._cluster.client
        key = (f"bknn-{task.kind}-{self._job[-16:]}", next(self._serial))
        where = {"workers": list(among), "allow_other_workers": True} if among else {}
        future = client.submit(self._gate, task.payload, key=key, priority=int(urgent), **where)
        attempt = self._out[key] = Attempt(task, future)
        loop: Any = client.loop
        future.add_done_callback(lambda _: loop.add_callback(self._collect, attempt))

    @property
    def any_back(self) -> bool:
        return not self._back.empty()

    def next_back(self, seconds: float) -> tuple[Attempt, Any] | None:
        """An attempt that has ended, with its result or with one of our errors."""
        try:
            attempt, outcome = self._back.get(timeout=seconds)
        except queue.Empty:
            return None
        del self._out[attempt.future.key]
        attempt.future.release()
        if isinstance(outcome, Exception):
            self._cluster.check_connected()
        return attempt, outcome

    def replace_stranded(self, census: Census, wanted: Collection[Submission]) -> None:
        """Try again elsewhere what silent workers have. Whichever attempt ends first will count.

        The old ones are not cancelled: that would only free those workers to take more.
        """
        if not (silent := census.silent):
            return
        client, responsive = self._cluster.client, census.responsive
        for listing in client.processing, client.has_what:
            try:
                keys = self._cluster.ask("reach the scheduler", listing)
            except OSError:
                raise RunError("Lost the connection to the scheduler.") from None
            for key in (key for address in silent for key in keys.get(address, ())):
                attempt = self._out.get(key)
                if attempt and not attempt.is_replaced and attempt.task in wanted:
                    attempt.is_replaced = True
                    self.start(attempt.task, urgent=True, among=responsive)

    def cancel(self) -> None:
        for attempt in self._out.values():
            attempt.future.release()

    async def _collect(self, attempt: Attempt) -> None:
        doing = attempt.task.doing
        try:
            outcome = await self._outcome(attempt.future, doing)
        except CancelledError:
            outcome = RunError("The scheduler cancelled the job's tasks.")
        except KilledWorker as error:
            worker = error.last_worker.address
            outcome = TransientError(f"Failed to {doing}: workers died at it, lastly {worker}.")
        except Exception as error:
            outcome = classify(error, doing)
        self._back.put((attempt, outcome))

    async def _outcome(self, future: Future, doing: str) -> Any:
        if future.status == "cancelled":
            raise CancelledError
        if future.status == "error":
            return await future
        # The client's own `gather` pools its requests, so one frozen worker would hold up them all.
        answer = await self._cluster.client.scheduler.gather(keys=[future.key])
        if answer["status"] != "OK":
            return LostResultError(f"Failed to {doing}: its result could not be fetched.")
        outcome = answer["data"][future.key]
        return InputError(str(outcome)) if isinstance(outcome, ImportError) else outcome
