"""The driver: find the inputs, compare them with the folder, plan, score and publish."""

import logging
import time
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AbstractContextManager, ExitStack, contextmanager, suppress
from typing import TYPE_CHECKING, Any

from bknn_dask.errors import InputError
from bknn_dask.job import tasks
from bknn_dask.job.pieces import changed_error
from bknn_dask.job.plan import Plan, plan_tasks
from bknn_dask.job.publish import Publication, result_schema
from bknn_dask.job.resume import Inventory, take_inventory
from bknn_dask.job.retry import with_deadline, with_retries
from bknn_dask.job.setup import Setup, find_inputs
from bknn_dask.job.summary import Summary, Tally
from bknn_dask.job.worker import JobSpec
from bknn_dask.model.model import Model
from bknn_dask.output.lease import Lease
from bknn_dask.output.permit import Permit
from bknn_dask.progress import Progress, RowStage
from bknn_dask.settings.job import JobSettings
from bknn_dask.tables import InputFile, Layout

if TYPE_CHECKING:
    from bknn_dask.job.cluster.connect import Client
    from bknn_dask.job.cluster.dispatch import Executor

log = logging.getLogger(__name__)

_SCORING = RowStage("Scoring")
_RELEASE_SECONDS = 10
_NOTES_SHOWN = 10


def run_job(
    settings: JobSettings,
    progress: Progress,
    *,
    fitted: Model | None = None,
    client: "Client | None" = None,
    started: float | None = None,
) -> Summary:
    """Bring the output up to date. Start-up counts from `started`, a `time.perf_counter()`."""
    tally = Tally(started or time.perf_counter())

    # Find the inputs and the model.
    setup = Setup.of(settings, fitted, progress)
    results = result_schema(setup)

    with _leased(setup) as permit:
        # Compare them with the folder.
        inventory = _compare(setup)
        if inventory.manifest and inventory.up_to_date:
            return tally.summary(setup, inventory, inventory.manifest)

        with ExitStack() as stack:
            # Check the new files. Nothing has changed yet, so bad input costs no existing output.
            executor, layouts = None, {}
            if inventory.needs_workers:
                executor = stack.enter_context(_start_executor(setup, permit, client))
                layouts = _inspect(executor, inventory.pending, setup.task_rows, progress)
                tally.notes += _reading_notes(layouts)
            publication = Publication(setup, permit, inventory, results, layouts)
            publication.reopen()

            # Mend the parts that stay, then plan and score the rows that none of them holds.
            if executor:
                for result in executor.run(tasks.rewriting(publication)):
                    publication.add(result.name, result.part)
                plan = plan_tasks(
                    layouts.values(), inventory.ledger, setup.task_rows, executor.threads_to_fill
                )
                _announce(plan, len(layouts), executor.threads)
                tally.start_scoring()
                rows = plan.rows
                progress(_SCORING, 0, rows)
                scoring = tasks.scoring(plan, setup, publication.manifest, executor.on_driver)
                for result in executor.run(scoring):
                    publication.add(result.name, result.part)
                    tally.add(result.part.rows, result.seconds)
                    tally.unseen.add(result.unseen)
                    progress(_SCORING, tally.rows, rows)

        # Publish.
        _check_inputs_unchanged(setup)
        publication.verify()
        publication.finish(tally.rows, tally.seconds())
    return tally.summary(setup, inventory, publication.manifest)


def preview_job(settings: JobSettings, progress: Progress) -> dict[str, Any]:
    """What `run_job` would do, found without writing anything or starting a cluster."""
    setup = Setup.of(settings, None, progress)
    inventory = _compare(setup)
    return {
        "settings": settings.given(),
        "model_checksum": setup.model.checksum,
        "up_to_date": inventory.up_to_date,
        "files": inventory.counts,
        "to_score": [file.name for file in inventory.pending],
        "parts_to_delete": len(inventory.ledger.stale),
        "notes": [*setup.notes, *inventory.notes],
    }


@contextmanager
def _leased(setup: Setup) -> Iterator[Permit]:
    settings = setup.settings.execution
    lease = Lease(setup.folder, settings.lease_timeout)
    try:
        with_retries(f"write to {setup.folder}", settings.retries, lease.acquire)
        yield lease.permit
    finally:
        with suppress(Exception):  # a lease that cannot be given up expires
            with_deadline(_RELEASE_SECONDS, "release the lease", lease.release)


def _compare(setup: Setup) -> Inventory:
    settings = setup.settings.execution
    return with_retries(
        f"read {setup.folder}",
        settings.retries,
        lambda: take_inventory(setup.folder, setup.job, setup.inputs, settings),
    )


def _start_executor(
    setup: Setup, permit: Permit, client: "Client | None"
) -> "AbstractContextManager[Executor]":
    from bknn_dask.job.cluster.dispatch import open_executor  # with nothing to score, no Dask loads

    columns, checksum = setup.settings.columns, setup.model.checksum
    spec = JobSpec(setup.request, columns, permit, setup.inputs[0], checksum)
    return open_executor(setup.settings.execution, client, setup.model, spec)


def _inspect(
    executor: "Executor", files: Sequence[InputFile], task_rows: int, progress: Progress
) -> dict[str, Layout]:
    """Check the columns of `files` and find their partitions."""
    if not executor.threads:
        log.info("Waiting for workers.")
    found: dict[str, Layout] = {}
    for layouts in executor.run(tasks.inspecting(files, task_rows, executor.threads_to_fill)):
        found |= layouts
        progress("Checking files", len(found), len(files))
    return {file.name: found[file.name] for file in files}


def _reading_notes(layouts: Mapping[str, Layout]) -> Iterator[str]:
    counts = Counter(note for layout in layouts.values() for note in layout.notes)
    for note, files in counts.most_common(_NOTES_SHOWN):
        first = next(name for name, layout in layouts.items() if note in layout.notes)
        yield f"{first}{f' and {files - 1:,} more' if files > 1 else ''}: {note}"


def _announce(plan: Plan, files: int, threads: int) -> None:
    facts = {"rows": plan.rows, "files": files, "threads": threads}
    log.info(
        "Rows to score: %s. Files: %s. Threads: %s.",
        *(f"{n:,}" for n in facts.values()),
        extra={"facts": facts},
    )


def _check_inputs_unchanged(setup: Setup) -> None:
    """Tasks check a file as they read it. This catches a change after its last task."""
    stamps = {}
    with suppress(InputError):  # a file that has gone since it was scored is no worry
        stamps = {file.url: file.stamp for file in find_inputs(setup.settings)}
    for file in setup.inputs:
        if file.is_marked and stamps.get(file.url, file.stamp) != file.stamp:
            raise changed_error(file.name)
