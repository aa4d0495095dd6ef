"""Turning a job's settings into its model, its input files and its identity."""

from dataclasses import dataclass
from typing import Self

from bknn_dask import tables
from bknn_dask.errors import InputError
from bknn_dask.job.plan import most_task_rows
from bknn_dask.job.resume import check_outside
from bknn_dask.job.retry import with_retries
from bknn_dask.job.training import read_training_table
from bknn_dask.learning.fit import fit_table
from bknn_dask.model.model import Model, load
from bknn_dask.output.folder import OutputFolder
from bknn_dask.output.manifest import Job
from bknn_dask.progress import Progress
from bknn_dask.settings.job import JobSettings
from bknn_dask.spelling import option, spelled
from bknn_dask.tables import InputFile, Request


@dataclass(frozen=True)
class Setup:
    settings: JobSettings
    folder: OutputFolder
    inputs: list[InputFile]
    model: Model

    @classmethod
    def of(cls, settings: JobSettings, fitted: Model | None, progress: Progress) -> Self:
        places = settings.locations
        if [fitted, places.model, places.train].count(None) != 2:
            raise InputError(
                f"Give either {option('model')}, or {option('train')} with {option('target')}."
            )
        if (places.train is None) != (places.target is None):
            raise InputError(f"{option('train')} and {option('target')} go together.")
        if places.train is None and (unused := sorted(settings.model.model_fields_set)):
            raise InputError(
                f"{spelled(unused[0])} shapes a model, so it needs {option('train')}, not "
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

    @property
    def task_rows(self) -> int:
        return most_task_rows(self.model, self.settings.execution.partition_rows)


def find_inputs(settings: JobSettings) -> list[InputFile]:
    places = settings.locations
    exclude = [places.output, *filter(None, [places.model])]
    return with_retries(
        "list the inputs",
        settings.execution.retries,
        lambda: tables.find_files(places.inputs, exclude),
    )


def _obtain_model(settings: JobSettings, progress: Progress) -> Model:
    """Read the job's model file, or fit a model to its training table."""
    places, retries, cores = (
        settings.locations,
        settings.execution.retries,
        settings.execution.cores,
    )
    if path := places.model:
        return with_retries("read the model", retries, lambda: load(path))

    def fit() -> Model:
        target = str(places.target)
        table, notes = read_training_table(places.train, target, settings.model, settings.tables)
        return fit_table(table, target, settings.model, cores=cores, progress=progress, notes=notes)

    return with_retries("fit", retries, fit)
