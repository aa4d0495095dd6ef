"""A fitted model."""

import os
from collections.abc import Mapping, Sequence
from contextlib import suppress
from functools import cached_property, partial
from typing import Any, Self, cast

import numpy as np
import pyarrow as pa
from pydantic import ValidationError

from bknn_dask import storage
from bknn_dask.arrays import Floats, Integers
from bknn_dask.cores import serial_blas, usable_cores
from bknn_dask.errors import InputError
from bknn_dask.features.unseen import Unseen
from bknn_dask.limits import MAX_MODEL_BYTES
from bknn_dask.model import checks, container, file, format_1, scoring
from bknn_dask.model.batches import batch_rows
from bknn_dask.model.description import describe
from bknn_dask.model.frames import like_queries
from bknn_dask.model.predictor import Predictor, Recursion, predictor_of
from bknn_dask.model.priors import label_faults
from bknn_dask.model.results import add_faults, result_table, scored_rows
from bknn_dask.model.search import Search
from bknn_dask.posterior.likelihood import Neighbors
from bknn_dask.settings.job import ColumnSettings, CoreSettings
from bknn_dask.settings.model import ModelSettings
from bknn_dask.spelling import spelled
from bknn_dask.tables.memory import computed, library_of, to_arrow
from bknn_dask.values.levels import UNKNOWN
from bknn_dask.values.marks import without_marks
from bknn_dask.values.names import find_column


class Model:
    """A training set, and the parameters that make predictions of it.

    Get one from `fit` or `load`.

    Attributes
    ----------
    m : int
        How many neighbours a query looks at.
    settings : ModelSettings
        The settings that were given, with the learned ones filled in.
    """

    def __init__(self, contents: file.Contents) -> None:
        self._contents, self._format_version = contents, file.FORMAT_VERSION
        training, given, self.parameters, _ = contents
        self.training, self.encoding, self.target = training, training.encoding, training.target
        # In tie order: the encoded training rows, and where each stood in the training table.
        self.features, self.labels, self.rows = training.features, training.labels, training.rows
        self.settings: ModelSettings = given.model_copy(update=self.parameters.numbers)
        self.m, self.voters = self.parameters.m, self.parameters.voters(training)
        self.predictor = predictor_of(self.parameters, self.voters)
        self._recursion = cast(Recursion, self.predictor.vote)
        self.discrete = self._recursion.family.discrete

    def predict(
        self,
        table: Any,
        *,
        keep: Sequence[str] | str = (),
        labels: str | None = None,
        interval: float | None = None,
        cores: int | None = None,
    ) -> Any:
        """Score a table in memory, with threads and no cluster.

        Parameters
        ----------
        table : Arrow, pandas or Polars table, or dict of columns
            The queries.
        keep : sequence of str, or str
            Input columns to carry into the result unchanged.
        labels : str, optional
            The column of true labels; adds the diagnostic columns.
        interval : float, optional
            Adds a central predictive interval with this probability.
        cores : int, optional
            Threads to use. Default: one for each usable core.

        Returns
        -------
        table
            Of the same kind, with a row for each row, and the columns that `score` writes.
        """
        asked = ColumnSettings.parse({"keep": keep, "labels": labels, "interval": interval})
        cores = CoreSettings.parse({"cores": cores}).cores or usable_cores()
        if library_of(table) == "dask":
            raise InputError(
                "predict takes a table in memory. Give a Dask DataFrame to bknn_dask.score_frame, "
                "or compute it first."
            )
        table = computed(table)
        arrow, size = to_arrow(table), self.batch_rows
        score = partial(self.score_table, labels=asked.labels, interval=asked.interval, cores=cores)
        with serial_blas():
            results = pa.concat_tables(
                score(arrow.slice(start, size)) for start in range(0, len(arrow) or 1, size)
            )
        return like_queries(table, arrow, asked.keep, results)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file, to a path or an fsspec URL."""
        storage.write_bytes(path, self.to_bytes())

    @cached_property
    def checksum(self) -> str:
        """A SHA-256 of all that decides the model's predictions, and of nothing else."""
        return self._contents.record.format_1_checksum or self._identity

    @cached_property
    def _identity(self) -> str:
        return file.identity_of(self.training, self.parameters)

    @property
    def k_prior(self) -> Floats:
        """P(k) for k = 0..m before any label is seen."""
        return self.parameters.hazards().k_prior(self.m)

    def describe(self) -> dict[str, Any]:
        """The facts that `bknn info` prints, ready for JSON."""
        return describe(self._contents, self.settings, self.checksum, self._format_version)

    def is_described_by(self, described: Mapping[str, Any]) -> bool:
        """Whether this is the model of which `describe` said that, in any release."""
        if described.get("checksum") in (self.checksum, self._identity):
            return True
        if self.parameters.numbers.items() >= format_1.IMPLIED.items():
            with suppress(KeyError, ValidationError):
                record = format_1.record_of(described)
                then = format_1.checksum_of(*self._contents[:3], record)
                return then == described["checksum"]
        return False

    def learned(self) -> bytes:
        """What the fit made, without the training rows."""
        training, settings, parameters, record = self._contents
        basis = file.basis_of(training, settings)
        return file.encode_learned(file.Learned(parameters, record, basis))

    @property
    def batch_rows(self) -> int:
        """The most rows to give `score_table` at once."""
        return batch_rows(self.m + self.encoding.width + 4 * len(self.target.class_names))

    def prepare(self) -> None:
        """Build the neighbour index now, instead of at first use."""
        self.predictor.search.index()
        self._recursion.infer()

    def score_table(
        self,
        table: pa.Table,
        *,
        labels: str | None = None,
        interval: float | None = None,
        cores: int = 1,
        unseen: Unseen | None = None,
    ) -> pa.Table:
        """The result columns for `table`. An empty table gives their schema, and builds nothing.

        What training never saw is added to `unseen`.
        """
        classes = len(self.target.class_names)
        if interval is not None and classes:
            raise InputError(
                f"{spelled('interval')} is for regression: classes get a probability each."
            )
        features, errors = self.encode(table)
        label = known = None
        if unseen:
            unseen.see_levels(self.encoding, table, features)
        if labels is not None:
            column = table[find_column(table.column_names, labels)]
            known = self.target.encode(without_marks(column, self.encoding.na_values))
            if unseen and classes:
                unseen.see(labels, column, known == UNKNOWN)
            label = self.target.label_column(column, known)
            errors = add_faults(errors, label_faults(self._recursion.family, known))
        usable = np.flatnonzero(scored_rows(errors))
        values = scoring.score(self.predictor, features, usable, classes, known, interval, cores)
        return result_table(values, self.target, label, errors)

    def neighbors(self, table: pa.Table, cores: int = 1) -> Neighbors:
        """All that the predictions for `table` are made from. Its rows are places in `voters`."""
        return self.predictor.neighbors(self._placeable(table), cores)

    def kneighbors(
        self, queries: pa.Table | Floats, cores: int = 1, count: int | None = None
    ) -> tuple[Floats, Integers]:
        """Distances, and places in `features`, `labels` and `rows`, of the nearest `count` or m.

        `queries` are a table, or rows that are encoded already.
        """
        search, count = self.predictor.search, count or self.m
        if count > self.m or self.voters is not self.training:
            search = Search(search.metric, self.features, count)
        features = self._placeable(queries) if isinstance(queries, pa.Table) else queries
        found = Predictor(search, self.predictor.vote).neighbors(features, cores)
        return found.distances[:, :count], found.rows[:, :count].astype(np.intp)

    def _placeable(self, table: pa.Table) -> Floats:
        features, errors = self.encode(table)
        if errors.null_count < len(errors):
            row = int(scored_rows(errors).argmin())
            raise InputError(f"Row {row} has no neighbours: {errors[row].as_py()}.")
        return features

    def encode(self, table: pa.Table) -> tuple[Floats, pa.Array]:
        """The queries as a matrix, and why each has no place among the training rows, or null."""
        features, errors = self.encoding.encode(table)
        return features, add_faults(errors, self.predictor.search.metric.all_faults(features))

    def to_bytes(self) -> bytes:
        return file.encode(self._contents)

    @classmethod
    def from_bytes(cls, data: bytes, name: str = "The model") -> Self:
        try:
            contents = file.decode(data)
        except InputError as error:
            raise InputError(f"{name} {error}.") from None
        try:
            model = cls.checked(contents)
        except InputError as error:
            raise InputError(f"{name} is damaged. {error}") from None
        model._format_version, _ = container.identify(data)
        return model

    @classmethod
    def checked(cls, contents: file.Contents) -> Self:
        """The model of contents that were stored, and so may be anything."""
        training, _, parameters, _ = contents
        checks.check_stored(training, parameters)
        model = cls(contents)
        family, metric = model._recursion.family, model.predictor.search.metric
        checks.check_training_set(model.voters, parameters, family, metric)
        checks.check_prior_is_whole(training, parameters, family)
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        return Model.from_bytes, (self.to_bytes(),)

    def __repr__(self) -> str:
        likelihood = self.settings.likelihood or "density"
        return f"<Model of {self.target.name!r}: {likelihood}, {len(self.rows):,} rows, m={self.m}>"


def load(path: str | os.PathLike[str]) -> Model:
    """Open a model file that any release wrote. This runs no code from the file.

    Parameters
    ----------
    path : str or path-like
        A path or an fsspec URL.

    Returns
    -------
    Model
        The model, checked for damage.
    """
    name = storage.redact(os.fspath(path))
    with storage.open_file(path) as stream:
        data = stream.read(len(container.MAGIC))  # a large table given by mistake is not read whole
    if data == container.MAGIC:
        data = storage.read_bytes(path, MAX_MODEL_BYTES)
    return Model.from_bytes(data, name)
