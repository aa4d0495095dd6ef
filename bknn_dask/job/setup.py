"""Turning a job's settings into its model, its input files and its identity."""

from dataclasses import dataclass
from typing import Any, Self

from bknn_dask import tables
from bknn_dask.errors import InputError
from bknn_dask.job.failures import patiently
from bknn_dask.job.inventory import Inventory, check_outside, take_inventory
from bknn_dask.job.training import Progress, fit
from bknn_dask.model.model import Model, load
from bknn_dask.output.folder import OutputFolder
from bknn_dask.output.manifest import Job
from bknn_dask.settings.job import JobSettings
from bknn_dask.spelling import flag, option
from bknn_dask.tables import InputFile, Request


@dataclass(frozen=True)
class Setup:
    settings: JobSettings
    folder: OutputFolder
    inputs: list[InputFile]
    model: Model

    @classmethod
    def of(cls, settings: JobSettings, fitted: Model | None, progress: Progress | None) -> Self:
        places = settings.locations
        if [fitted, places.model, places.train].count(None) != 2:
            raise InputError(
                f"Give either {option('model')}, or {option('train')} with {option('target')}."
            )
        if (places.train is None) != (places.target is None):
            raise InputError(f"{option('train')} and {option('target')} go together.")
        if places.train is None and (unused := sorted(settings.model.model_fields_set)):
            raise InputError(
                f"{flag(unused[0])} shapes a model, so it needs {option('train')}, not "
                f"{option('model')}."
            )
        folder = OutputFolder(places.output)
        check_outside(folder, [*places.inputs, *filter(None, [places.train])])
        inputs = find_inputs(settings)
        return cls(settings, folder, inputs, fitted or _obtain_model(settings, progress))

    @property
    def job(self) -> Job:
        # Defaults are left out, so that a release with a new option still knows its older jobs.
        options = self.settings.columns.model_dump(mode="json", exclude_defaults=True)
        options |= self.settings.tables.model_dump(mode="json", exclude_defaults=True)
        return Job(model_checksum=self.model.checksum, options=dict(sorted(options.items())))

    @property
    def request(self) -> Request:
        columns = self.settings.columns
        kinds = dict(self.model.encoding.kinds)
        if columns.labels:
            kinds.setdefault(columns.labels, self.model.target.kind)
        return Request(kinds, columns.keep, self.settings.tables)

    def inventory(self) -> Inventory:
        run = self.settings.run
        return patiently(
            f"read {self.folder}",
            run.retries,
            lambda: take_inventory(self.folder, self.job, self.inputs, run),
        )

    def preview(self) -> dict[str, Any]:
        """What a run would do, found without writing anything or starting a cluster."""
        inventory = self.inventory()
        return {
            "settings": self.settings.given(),
            "model_checksum": self.model.checksum,
            "up_to_date": inventory.up_to_date,
            "files": inventory.counts,
            "to_score": [file.name for file in inventory.pending],
            "parts_to_delete": len(inventory.ledger.stale),
            "notes": inventory.notes,
        }


def find_inputs(settings: JobSettings) -> list[InputFile]:
    places = settings.locations
    exclude = [places.output, *filter(None, [places.model])]
    return patiently(
        "list the inputs", settings.run.retries, lambda: tables.find_files(places.inputs, exclude)
    )


def _obtain_model(settings: JobSettings, progress: Progress | None) -> Model:
    places, retries = settings.locations, settings.run.retries
    if path := places.model:
        return patiently("read the model", retries, lambda: load(path))
    options = settings.model.model_dump(exclude_unset=True) | settings.tables.model_dump()
    options |= {"cores": settings.run.cores, "progress": progress}
    return patiently("fit", retries, lambda: fit(places.train, str(places.target), **options))
