"""Sending a model to each worker once, and freeing it when the job ends.

The scheduler keeps a worker plugin and hands it to every worker that joins later, so unlike
scattered data the model outlives the loss of all workers. The scheduler imports this module:
it must stay light.
"""

import asyncio
import pickle
import threading
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import TYPE_CHECKING, Any
from weakref import WeakValueDictionary

from distributed import Scheduler, SchedulerPlugin, Worker, WorkerPlugin

from bknn_dask import source
from bknn_dask.errors import InputError, RunError
from bknn_dask.job.cluster.connect import Cluster
from bknn_dask.job.retry import TransientError, with_deadline, with_retries

if TYPE_CHECKING:
    from bknn_dask.job.worker import JobSpec
    from bknn_dask.model.model import Model

_FAREWELL_SECONDS = 5

# Workers and jobs that share a process share a model's one copy, for as long as any needs it.
_lock = threading.Lock()
_models: "WeakValueDictionary[str, Model]" = WeakValueDictionary()


class Broadcast(WorkerPlugin):
    """A model and what to do with it, as a worker holds them: its `WorkerState`."""

    def __init__(self, name: str, model: "Model", spec: "JobSpec", in_process: bool) -> None:
        self.name = name
        self.build = source.build()
        self.ended = False
        self._checksum = model.checksum
        self._bytes = b"" if in_process else model.to_bytes()
        # Unpickled only once the worker's code is known to match.
        self._pickled = pickle.dumps(spec)
        self._spec: JobSpec | None = None
        self._model: Model | None = None

    def setup(self, worker: Worker) -> None:
        self.worker = worker.address
        if str(worker.name) != worker.address:
            self.worker = f"{worker.name} ({worker.address})"

    def teardown(self, worker: Worker | None = None) -> None:
        self.ended = True
        self._model, self._bytes = None, b""

    def spec(self) -> "JobSpec":
        """What the tasks share, after checking that this worker can do them."""
        if self._spec is None:
            _check_build(f"Worker {self.worker}", source.build(), self.build)
            spec: JobSpec = pickle.loads(self._pickled)
            spec.check_access(self.worker)
            self._spec = spec
        return self._spec

    def model(self) -> "Model":
        """The model, with its index built."""
        from bknn_dask.model.model import Model

        with _lock:
            if self.ended:
                raise TransientError(f"Worker {self.worker} is closing.")
            if (model := self._model) is None:
                model = _models.get(self._checksum) or Model.from_bytes(self._bytes)
                model.prepare()
                self._model = _models[self._checksum] = model
                self._bytes = b""
                if self.ended:  # while the index was being built
                    self.teardown()
            return model


class Janitor(SchedulerPlugin):
    """Withdraws a broadcast whose driver has gone without doing so."""

    def __init__(self, name: str, client: str) -> None:
        self.name, self.client = name, client

    def remove_client(self, scheduler: Scheduler, client: str) -> None:
        if client == self.client:
            scheduler.remove_plugin(self.name)
            scheduler.loop.add_callback(self._withdraw, scheduler)

    async def _withdraw(self, scheduler: Scheduler) -> None:
        with suppress(OSError, ValueError):
            await scheduler.unregister_worker_plugin(None, self.name)


@contextmanager
def broadcast(cluster: Cluster, model: "Model", spec: "JobSpec", retries: int) -> Iterator[str]:
    """Hold `model` on every worker, present or future. Gives the name under which they hold it."""
    client, local = cluster.client, cluster.local_threads is not None
    if local:
        model = _models.setdefault(model.checksum, model)
    name = f"bknn-{uuid.uuid4().hex}"

    def send() -> None:
        plugin = Broadcast(name, model, spec, local)
        _check_installed(cluster)
        cluster.ask("reach the scheduler", lambda: client.register_plugin(Janitor(name, client.id)))
        with_deadline(
            10 * cluster.timeout, "send the model", lambda: client.register_plugin(plugin)
        )
        _check_workers(cluster, name)

    try:
        with_retries("send the model to the workers", retries, send)
        yield name
    finally:
        for withdraw in (client.unregister_worker_plugin, client.unregister_scheduler_plugin):
            if client.status == "running":
                with suppress(Exception):
                    with_deadline(_FAREWELL_SECONDS, "free the model", lambda: withdraw(name))  # noqa: B023


def _check_installed(cluster: Cluster) -> None:
    def build() -> str | None:  # nested, so that it is sent as code and runs anywhere
        from importlib import import_module, util

        if not util.find_spec("bknn_dask"):
            return None
        if not util.find_spec("bknn_dask.source"):  # release 0.1
            return import_module("bknn_dask").__version__
        return import_module("bknn_dask.source").build()

    client = cluster.client
    answers = cluster.ask("reach all workers", lambda: client.run(build, on_error="ignore"))
    found = {f"Worker {address}": answer for address, answer in answers.items()}
    found["The scheduler"] = cluster.ask(
        "reach the scheduler", lambda: client.run_on_scheduler(build)
    )
    for who, theirs in found.items():
        _check_build(who, theirs, source.build())


def _check_build(who: str, theirs: str | None, drivers: str) -> None:
    if theirs != drivers:
        runs = f"runs bknn-dask {theirs}" if theirs else "lacks bknn-dask"
        raise InputError(
            f"{who} {runs}, but the driver runs {drivers}. Install the same code there, "
            "and restart that process."
        )


async def _objection(name: str, dask_worker: Any) -> Exception | None:
    try:
        await asyncio.to_thread(dask_worker.plugins[name].spec)
    except InputError as error:
        return error
    except Exception:
        pass  # it may pass, and the worker's first task checks again
    return None


def _check_workers(cluster: Cluster, name: str) -> None:
    """Fail before any work if a worker cannot do it. One that joins later checks itself."""
    with suppress(RunError):  # slow storage is for the tasks to wait out
        answers = cluster.ask(
            "check the workers", lambda: cluster.client.run(_objection, name, on_error="ignore")
        )
        if objection := next(filter(None, answers.values()), None):
            raise objection
