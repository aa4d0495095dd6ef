"""Comparing the inputs with what an output folder already holds. Nothing here writes."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass

from bknn_dask import storage
from bknn_dask.errors import InputError
from bknn_dask.output.folder import LEASES, MANIFEST, NO_ROWS, SUCCESS, OutputFolder, is_part_name
from bknn_dask.output.ledger import Ledger
from bknn_dask.output.manifest import Job, Manifest, Source
from bknn_dask.settings.job import ExecutionSettings
from bknn_dask.spelling import option
from bknn_dask.tables import InputFile

FILE_STATES = ("new", "changed", "resumed", "unchanged", "removed", "pruned")


@dataclass(frozen=True)
class Inventory:
    manifest: Manifest | None
    """None where the job starts afresh."""
    complete: bool
    files: dict[str, Source]
    """The recorded files whose results stay."""
    pending: list[InputFile]
    """The inputs that have rows left to score."""
    ledger: Ledger
    counts: dict[str, int]
    """Files by state, as in `FILE_STATES`."""
    notes: list[str]

    @property
    def needs_workers(self) -> bool:
        kept = self.manifest and self.manifest.kept.digest()
        retyped = any(part.kept != kept for part in self.ledger.sound.values())
        return bool(self.pending or self.ledger.mixed or retyped)

    @property
    def up_to_date(self) -> bool:
        manifest, ledger = self.manifest, self.ledger
        return (
            self.complete
            and manifest is not None
            and not (self.needs_workers or ledger.stale)
            and (manifest.files, manifest.parts) == (self.files, ledger.sound)
        )


def take_inventory(
    folder: OutputFolder, job: Job, inputs: Sequence[InputFile], settings: ExecutionSettings
) -> Inventory:
    listing = folder.listing()
    manifest, notes = _claim(folder, listing, job, settings.overwrite)
    parts = folder.survey(listing, manifest)
    if parts:
        check_outside(folder, [file.url for file in inputs])
    recorded = manifest.files if manifest else {}
    names, urls = {file.name for file in inputs}, {recorded_url(file) for file in inputs}
    files, counts = {}, Counter[str]()
    for file in inputs:
        if (source := recorded.get(file.name)) and source.stamp == file.stamp:
            files[file.name] = source.model_copy(update={"url": recorded_url(file)})
        elif source and source.url not in urls and not (settings.prune or settings.overwrite):
            # Yesterday's `part-0.parquet` from another folder is no older version of today's.
            raise InputError(
                f"{folder} holds results for {source.url}, and {recorded_url(file)} would take "
                f"their place under the name {file.name!r}. Give the folder above both as the "
                f"input, choose another {option('output')}, or give {option('prune')} to replace "
                "them."
            )
    # Under other inputs a file can get another `source_file`. It is then scored under that name.
    absent = {n: s for n, s in recorded.items() if n not in names and s.url not in urls}

    def sort_parts(sources: dict[str, Source]) -> Ledger:
        return Ledger(job.digest(), {name: each.stamp for name, each in sources.items()}, parts)

    ledger = sort_parts(files | absent)
    # Half of a file that can no longer be finished must not be published as if it were whole.
    staying = {
        name: source
        for name, source in absent.items()
        if not settings.prune and (source.published or ledger.covers(name, source))
    }
    if len(staying) < len(absent):
        ledger = sort_parts(files | staying)
    counts.update(removed=len(staying), pruned=len(absent) - len(staying))
    pending = []
    for file in inputs:
        if file.name not in files:
            state = "changed" if file.name in recorded else "new"
        else:
            state = "unchanged" if ledger.covers(file.name, files[file.name]) else "resumed"
        counts[state] += 1
        if state != "unchanged":
            pending.append(file)
    files |= staying
    by_state = {state: counts[state] for state in FILE_STATES}
    return Inventory(manifest, SUCCESS in listing, files, pending, ledger, by_state, notes)


def recorded_url(file: InputFile) -> str:
    """Without credentials, and fit for JSON even where the name on disk is not UTF-8."""
    return storage.redact(file.url).encode(errors="backslashreplace").decode()


def check_outside(folder: OutputFolder, locations: Sequence[str]) -> None:
    """Refuse inputs inside the output folder, where a run could delete or score its own files."""
    for location in locations:
        if storage.lies_within(location, folder.url):
            raise InputError(
                f"The input {storage.redact(location)} lies in the output folder {folder}. "
                f"Choose another {option('output')}."
            )


def _claim(
    folder: OutputFolder, listing: dict[str, int], job: Job, overwrite: bool
) -> tuple[Manifest | None, list[str]]:
    """The manifest to carry on from, and notes; or a refusal to write here."""
    ours = (MANIFEST, SUCCESS, LEASES, NO_ROWS)
    others = sorted(name for name in listing if name not in ours and not is_part_name(name))
    notes = []
    if others:
        notes.append(
            f"The output folder also holds {_some(others)}, which bknn did not write and leaves "
            "alone. Such files can confuse programs that read the folder."
        )
    has_parts = any(map(is_part_name, listing))
    foreign = InputError(
        f"{folder} holds another program's output. Choose another {option('output')}."
    )
    if MANIFEST not in listing:
        if SUCCESS in listing and not has_parts:
            raise foreign
        if (has_parts or any(not name.startswith(".") for name in others)) and not overwrite:
            raise InputError(
                f"{folder} is not empty, and has no {MANIFEST} to say what it holds. Choose "
                f"another {option('output')}, or give {option('overwrite')}, which deletes only "
                "what bknn wrote."
            )
        return None, notes
    manifest = None
    try:
        manifest = folder.stored_manifest(listing)
        if manifest.job != job:
            raise InputError(f"{folder} holds a different job: {_difference(manifest.job, job)}.")
    except InputError as error:
        if not manifest and not has_parts:
            raise foreign from None
        if overwrite:
            return None, notes
        raise InputError(
            f"{error} Choose another {option('output')}, or give {option('overwrite')}."
        ) from None
    return manifest, notes


def _difference(theirs: Job, ours: Job) -> str:
    if theirs.model_checksum != ours.model_checksum:
        return f"its model is {theirs.model_checksum[:12]}, not {ours.model_checksum[:12]}"
    before, now = theirs.options, ours.options
    return "; ".join(
        f"its {option(name)} is {before.get(name, 'not set')}, not {now.get(name, 'unset')}"
        for name in before | now
        if before.get(name) != now.get(name)
    )


def _some(names: list[str]) -> str:
    return repr(names[0]) + (f" and {len(names) - 1:,} more" if len(names) > 1 else "")
