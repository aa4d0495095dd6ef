"""One run of a job: take the lease, score what is missing, and publish the folder."""

import logging
import time
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from typing import TYPE_CHECKING

from bknn_dask.errors import InputError
from bknn_dask.job.failures import patiently, within
from bknn_dask.job.inventory import Inventory
from bknn_dask.job.publishing import Publication, result_schema
from bknn_dask.job.reading import changed_error
from bknn_dask.job.setup import Setup, find_inputs
from bknn_dask.job.summary import Summary
from bknn_dask.job.training import Progress
from bknn_dask.output.lease import Lease
from bknn_dask.output.manifest import Manifest
from bknn_dask.output.permit import Permit
from bknn_dask.tables import Layout

if TYPE_CHECKING:
    from distributed import Client

    from bknn_dask.job.crew import Crew

log = logging.getLogger(__name__)

SCORING = "Scoring"
"""The stage whose progress is counted in rows."""
_RELEASE_SECONDS = 10
_NOTES_SHOWN = 10


def carry_out(
    setup: Setup, client: "Client | None", progress: Progress | None, started: float
) -> Summary:
    """Bring the output up to date. Start-up counts from `started`, a `time.perf_counter()`."""
    results = result_schema(setup)
    tally = _Tally(started, progress or (lambda stage, done, total: None))

    def write(action: Callable[[], None]) -> None:
        patiently(f"write to {setup.folder}", setup.settings.run.retries, action)

    with _leased(setup) as permit:
        inventory = setup.inventory()
        if inventory.manifest and inventory.up_to_date:
            return _summary(setup, inventory, inventory.manifest, tally)
        with ExitStack() as stack:
            crew, layouts = None, {}
            if inventory.needs_workers:
                from bknn_dask.job.crew import hire  # a run with nothing to score loads no Dask

                crew = stack.enter_context(hire(setup, permit, client))
                layouts = _inspect(crew, inventory, tally)
            # Up to here nothing has changed, so bad input has cost no existing output.
            publication = Publication(setup, permit, inventory, results, layouts)
            write(publication.reopen)
            if crew:
                _score(crew, publication, inventory, layouts, tally, write)
        _check_inputs_unchanged(setup)
        write(publication.verify)
        write(lambda: publication.finish(tally.rows, tally.seconds()))
    return _summary(setup, inventory, publication.manifest, tally)


class _Tally:
    """What this run has done so far."""

    def __init__(self, started: float, progress: Progress) -> None:
        self.progress = progress
        self.rows = 0
        self.notes: list[str] = []
        self._started = started
        self._scoring_from: float | None = None
        self._index = 0.0
        self._stages = dict.fromkeys(("read", "score", "write"), 0.0)

    def start_scoring(self) -> None:
        self._scoring_from = time.perf_counter()

    def add(self, rows: int, seconds: Mapping[str, float]) -> None:
        self.rows += rows
        self._index = max(self._index, seconds["index"])  # workers build theirs side by side
        for stage in self._stages:
            self._stages[stage] += seconds[stage]

    def seconds(self) -> dict[str, float]:
        now = time.perf_counter()
        startup = (self._scoring_from or now) - self._started + self._index
        seconds = {"startup": startup, **self._stages, "total": now - self._started}
        return {stage: round(value, 3) for stage, value in seconds.items()}


@contextmanager
def _leased(setup: Setup) -> Iterator[Permit]:
    settings = setup.settings.run
    lease = Lease(setup.folder, settings.lease_timeout)
    try:
        patiently(f"write to {setup.folder}", settings.retries, lease.acquire)
        yield lease.permit
    finally:
        with suppress(Exception):  # a lease that cannot be given up expires
            within(_RELEASE_SECONDS, "release the lease", lease.release)


def _inspect(crew: "Crew", inventory: Inventory, tally: _Tally) -> dict[str, Layout]:
    found: dict[str, Layout] = {}
    for group in crew.inspect(inventory.pending):
        found |= group
        tally.progress("Checking files", len(found), len(inventory.pending))
    layouts = {file.name: found[file.name] for file in inventory.pending}
    counts = Counter(note for layout in layouts.values() for note in layout.notes)
    for note, files in counts.most_common(_NOTES_SHOWN):
        first = next(name for name, layout in layouts.items() if note in layout.notes)
        tally.notes.append(f"{first}{f' and {files - 1:,} more' if files > 1 else ''}: {note}")
    return layouts


def _score(
    crew: "Crew",
    publication: Publication,
    inventory: Inventory,
    layouts: Mapping[str, Layout],
    tally: _Tally,
    write: Callable[[Callable[[], None]], None],
) -> None:
    manifest = publication.manifest
    for receipt in crew.rewrite(publication.outdated, manifest, publication.schema):
        write(partial(publication.add, receipt.name, receipt.part))
    plan = crew.plan(list(layouts.values()), inventory.ledger)
    facts = {"rows": plan.rows, "files": len(layouts), "threads": crew.threads}
    log.info(
        "Rows to score: %s. Files: %s. Threads: %s.",
        *(f"{n:,}" for n in facts.values()),
        extra={"facts": facts},
    )
    tally.start_scoring()
    tally.progress(SCORING, 0, facts["rows"])
    for receipt in crew.score(plan, manifest):
        write(partial(publication.add, receipt.name, receipt.part))
        tally.add(receipt.part.rows, receipt.seconds)
        tally.progress(SCORING, tally.rows, facts["rows"])


def _check_inputs_unchanged(setup: Setup) -> None:
    """Tasks check a file as they read it. This catches a change after its last task."""
    stamps = {}
    with suppress(InputError):  # a file that has gone since it was scored is no worry
        stamps = {file.url: file.stamp for file in find_inputs(setup.settings)}
    for file in setup.inputs:
        if stamps.get(file.url, file.stamp) != file.stamp:
            raise changed_error(file.name)


def _summary(setup: Setup, inventory: Inventory, manifest: Manifest, tally: _Tally) -> Summary:
    fitted_here = manifest.model["notes"] if setup.settings.locations.train else ()
    return Summary(
        output=str(setup.folder),
        model_checksum=setup.model.checksum,
        up_to_date=inventory.up_to_date,
        rows=manifest.rows,
        unscored_rows=manifest.unscored,
        reasons=manifest.reasons,
        parts=len(manifest.parts),
        new_rows=tally.rows,
        files=inventory.counts,
        seconds=tally.seconds(),
        notes=(*fitted_here, *tally.notes, *inventory.notes),
    )
