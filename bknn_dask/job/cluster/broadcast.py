"""Offering a job and its model to every worker, present or future, for as long as it runs."""

import asyncio
import pickle
import uuid
from collections.abc import Iterable
from contextlib import suppress
from functools import partial
from typing import Any

from bknn_dask.errors import InputError, RunError
from bknn_dask.job.cluster import depot, holding
from bknn_dask.job.cluster.connect import Cluster
from bknn_dask.job.cluster.gate import make_gate, sealed
from bknn_dask.job.retry import with_deadline, with_retries
from bknn_dask.job.worker import JobSpec
from bknn_dask.model.model import Model
from bknn_dask.spelling import uses_flags

_PATIENCE_SECONDS = 5
"""For what the run can do without: any one worker may be frozen."""


class Broadcast:
    """A job as the cluster knows it, by `name`."""

    def __init__(self, cluster: Cluster, model: Model, spec: JobSpec, retries: int) -> None:
        self.name = f"bknn-{uuid.uuid4().hex}"
        self._cluster, self._model, self._spec, self._retries = cluster, model, spec, retries
        self._has_sent_model = False

    def open(self) -> None:
        depot.models[self.name] = self._model
        with_retries("send the job to the cluster", self._retries, self._announce)
        if not self._cluster.is_in_process:
            self.send_model()

    def send_model(self) -> None:
        """Put the model on the scheduler, unless it is there already."""

        def send() -> None:
            data = self._model.to_bytes()
            starts = range(0, len(data), depot.PIECE_BYTES)
            for number, start in enumerate(starts):
                self._store(str(number), data[start : start + depot.PIECE_BYTES])
            self._store(depot.PIECES, len(starts))

        if not self._has_sent_model:
            with_retries("send the model to the cluster", self._retries, send)
            self._has_sent_model = True

    def close(self) -> None:
        client = self._cluster.client
        depot.models.pop(self.name, None)
        if client.status == "running":
            with suppress(Exception):
                withdraw = partial(client.run_on_scheduler, depot.withdraw, self.name)
                with_deadline(_PATIENCE_SECONDS, "free the model", withdraw)

    def _announce(self) -> None:
        client, gate = self._cluster.client, make_gate()
        ask = partial(self._cluster.ask, "reach the scheduler")
        _refuse_any([ask(partial(client.run_on_scheduler, gate, None))])
        ask(partial(client.register_plugin, depot.Janitor(self.name, client.id)))
        self._store(depot.SPEC, pickle.dumps(self._spec))
        self._store(depot.IS_OPEN, True)

        async def check(call: bytes | None, dask_worker: Any) -> Any:  # nested, like the gate
            return await asyncio.to_thread(gate, call, dask_worker)

        # Fail before any work if a worker cannot do it. One that is slow or late checks itself.
        # Its code is compared first and alone, since the rest waits for imports and for storage.
        with suppress(RunError):
            for call in None, sealed(holding.objection, self.name, uses_flags()):
                run = partial(client.run, check, call, on_error="ignore")
                _refuse_any(with_deadline(_PATIENCE_SECONDS, "reach all workers", run).values())

    def _store(self, key: str, value: object) -> None:
        store = partial(self._cluster.client.set_metadata, [self.name, key], value)
        self._cluster.ask("reach the scheduler", store)


def _refuse_any(objections: Iterable[Exception | None]) -> None:
    if objection := next(filter(None, objections), None):
        raise InputError(str(objection))
