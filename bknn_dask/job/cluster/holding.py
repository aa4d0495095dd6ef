"""A worker's side of a job: what it holds for it, and how it runs a task."""

import asyncio
import io
import pickle
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from typing import Any, cast
from weakref import WeakValueDictionary

from distributed import Status, Worker

from bknn_dask.errors import InputError, TransientError
from bknn_dask.job.cluster.depot import IS_OPEN, PIECES, SPEC, ModelNotSentError, models
from bknn_dask.job.pulse import Pulse
from bknn_dask.job.retry import classify
from bknn_dask.job.worker import JobSpec
from bknn_dask.model.model import Model
from bknn_dask.progress import step
from bknn_dask.spelling import spelling

_ANSWER_SECONDS = 120
_ASK_AGAIN_SECONDS = 1

_finding, _loading = threading.Lock(), threading.Lock()
_holdings: "WeakValueDictionary[tuple[str, str], Holding]" = WeakValueDictionary()
"""By worker and job. Each is kept alive by its own `keep`."""


class Holding:
    """A job's model and what to do with it, fetched when first needed: a `WorkerState`."""

    def __init__(self, worker: Worker, who: str, job: str) -> None:
        self._worker, self._who, self._job = worker, who, job
        self._spec: JobSpec | None = None
        self._model: Model | None = None
        self._has_ended = False
        self.pulse = Pulse()

    async def keep(self) -> None:
        """Put the pulse in the worker's heartbeat until the job ends, and then let go of the job.

        The worker asks, and is not told: it may be frozen or cut off at the moment of telling.
        """
        worker, job = self._worker, self._job
        # A new dict each time, as a heartbeat may be half way through the old one.
        worker.metrics = worker.metrics | {job: lambda _: self.pulse.read()}
        try:
            while worker.status not in (Status.closing, Status.closed, Status.failed):
                with suppress(OSError, RuntimeError):  # a passing fault, or the worker is closing
                    if not await self._request(IS_OPEN):
                        break
                await asyncio.sleep(_ASK_AGAIN_SECONDS)
        finally:
            self._has_ended, self._model = True, None
            worker.metrics = {name: each for name, each in worker.metrics.items() if name != job}

    def spec(self) -> JobSpec:
        """What the tasks share, after checking that this worker can do them."""
        if self._spec is None:
            if (pickled := self._fetch(SPEC)) is None:
                raise self._ended()
            with self._setting_up("run the job"):
                spec: JobSpec = pickle.loads(pickled)
                spec.check_access()
            self._spec = spec
        return self._spec

    def model(self) -> Model:
        """The model, with its index built."""
        if self._has_ended:
            raise self._ended()
        if (model := self._model) is None:
            checksum = self.spec().model_checksum
            with _loading, self._setting_up("set up the model"):
                model = models.get(self._job) or models.get(checksum)
                model = model or Model.from_bytes(self._download())
                model.prepare()
                self._model = models[checksum] = model
        return model

    def _download(self) -> bytes:
        if (pieces := self._fetch(PIECES)) is None:
            raise ModelNotSentError(f"{self._who} did not find the model on the scheduler.")
        data = io.BytesIO()
        for number in range(pieces):
            if (piece := self._fetch(str(number))) is None:
                raise self._ended()
            data.write(piece)
            step()
        return data.getvalue()  # its own buffer, where joining the pieces would hold them twice

    async def _request(self, key: str) -> Any:
        return await self._worker.scheduler.get_metadata(keys=[self._job, key], default=None)

    def _fetch(self, key: str) -> Any:
        loop = cast(Any, self._worker.loop).asyncio_loop
        return asyncio.run_coroutine_threadsafe(self._request(key), loop).result(_ANSWER_SECONDS)

    def _ended(self) -> TransientError:
        return TransientError(f"{self._who} no longer holds the job.")

    @contextmanager
    def _setting_up(self, doing: str) -> Iterator[None]:
        try:
            yield
        except (InputError, ImportError) as error:
            raise InputError(f"{self._who} cannot {doing}: {error}") from None


def attempt(worker: Worker, who: str, job: str, doing: str, call: bytes, flags: bool) -> Any:
    """Run a task. A failure is returned, for the driver to judge and word."""
    try:
        holding = _holding(worker, who, job)
        with spelling(flags=flags), holding.pulse.watching():
            holding.spec()
            function, arguments = pickle.loads(call)
            return function(holding, *arguments)
    except ModelNotSentError as error:
        return ModelNotSentError(str(error))  # without the frames that it was raised in
    except ImportError as error:  # of a library that is loaded only when it is first used
        return classify(InputError(f"{who} cannot {doing}: {error}"), doing)
    except Exception as error:
        return classify(error, doing)


def objection(worker: Worker, who: str, job: str, flags: bool) -> Exception | None:
    """Why this worker can never do the job, if that shows already."""
    try:
        with spelling(flags=flags):
            _holding(worker, who, job).spec()
    except InputError as error:
        return classify(error, "run the job")
    except Exception:
        pass  # it may pass, and the worker's first task checks again
    return None


def _holding(worker: Worker, who: str, job: str) -> Holding:
    with _finding:
        if (holding := _holdings.get((worker.address, job))) is None:
            holding = _holdings[worker.address, job] = Holding(worker, who, job)
            worker.loop.add_callback(holding.keep)
        return holding
