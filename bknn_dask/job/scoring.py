"""The scoring job as a Python call."""

import time
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from bknn_dask import storage
from bknn_dask.errors import InputError
from bknn_dask.job.running import carry_out
from bknn_dask.job.setup import Setup
from bknn_dask.job.summary import Summary
from bknn_dask.job.training import Progress
from bknn_dask.model.model import Model
from bknn_dask.settings.job import JobSettings

if TYPE_CHECKING:
    from distributed import Client


def score(
    inputs: storage.Location | Sequence[storage.Location],
    model: Model | storage.Location | None = None,
    output: storage.Location | None = None,
    *,
    client: "Client | None" = None,
    progress: Progress | None = None,
    **settings: Any,
) -> Summary:
    """Score files into a folder of Parquet parts, as `bknn score` does.

    `model` is a `Model` or a model file; `train` and `target` can take its place. `settings` are
    the command's options, with underscores. The job runs on `client`, which is left open, or else
    on `scheduler` or a local cluster. Calling again resumes the job, or brings it up to date.

    Raises `InputError` where a retry will not help, and `RunError` where it may.
    """
    started = time.perf_counter()
    fitted = model if isinstance(model, Model) else None
    given = {"inputs": inputs, "model": None if fitted else model, "output": output}
    job = JobSettings.parse(given | settings)
    if client is not None and job.run.scheduler:
        raise InputError("Give either a client or a scheduler's address, not both.")
    return carry_out(Setup.of(job, fitted, progress), client, progress, started)
