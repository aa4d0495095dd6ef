"""A fitted model."""

import os
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property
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
from bknn_dask.model import checks, container, drift, file, format_1, promise, scoring
from bknn_dask.model.batches import batch_rows
from bknn_dask.model.columns import result_names
from bknn_dask.model.description import describe
from bknn_dask.model.frames import like_queries
from bknn_dask.model.predictor import Predictor, Recursion, predictor_of
from bknn_dask.model.queries import Queries
from bknn_dask.model.record import FitRecord
from bknn_dask.model.results import add_faults, result_table
from bknn_dask.model.search import Search
from bknn_dask.posterior.likelihood import Neighbors, Predictive
from bknn_dask.settings.job import ColumnSettings, CoreSettings
from bknn_dask.settings.model import ModelSettings
from bknn_dask.tables.memory import computed, library_of, to_arrow
from bknn_dask.values.kinds import Kind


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
        training, given, self.parameters, record = contents
        self.training, self.encoding, self.target = training, training.encoding, training.target
        # In tie order: the encoded training rows, and where each stood in the training table.
        self.features, self.labels, self.rows = training.features, training.labels, training.rows
        self.settings: ModelSettings = given.model_copy(update=self.parameters.numbers)
        self.m, self.voters = self.parameters.m, self.parameters.voters(training)
        method = record.search.method if record.search else None
        self.predictor = predictor_of(self.parameters, self.voters, method=method)
        self._recursion = cast(Recursion, self.predictor.vote)
        self.discrete = self._recursion.family.discrete
        self.class_weights = self._recursion.class_weights
        self._wider: dict[int, Search] = {}

    def predict(
        self,
        table: Any,
        *,
        keep: Sequence[str] | str = (),
        labels: str | None = None,
        interval: float | None = None,
        quantiles: Iterable[float] | str = (),
        neighbor_rows: int | None = None,
        omit: Iterable[str] | str = (),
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
        quantiles : sequence of float, optional
            Adds these quantiles of the predictive distribution.
        neighbor_rows : int, optional
            Adds the row numbers and distances of this many nearest training rows.
        omit : sequence of str, or str
            Result columns to leave out, such as `k_posterior`.
        cores : int, optional
            Threads to use. Default: one for each usable core.

        Returns
        -------
        table
            Of the same kind, with a row for each row, and the columns that `score` writes.
        """
        asked = ColumnSettings.pick(locals())
        cores = CoreSettings.parse({"cores": cores}).cores or usable_cores()
        if library_of(table) == "dask":
            raise InputError(
                "predict takes a table in memory. Give a Dask DataFrame to bknn_dask.score_frame, "
                "or compute it first."
            )
        table = computed(table)
        arrow, size = to_arrow(table), self.rows_at_once(asked)
        with serial_blas():
            results = pa.concat_tables(
                self.score_table(arrow.slice(start, size), cores=cores, **dict(asked))
                for start in range(0, len(arrow) or 1, size)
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
                parameters = self.parameters
                if {parameters.scaling, described["scaling"]} == {"learned", "standard"}:
                    parameters = replace(parameters, scaling=described["scaling"])
                then = format_1.checksum_of(*self._contents[:2], parameters, record)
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
        return self.rows_at_once(ColumnSettings.parse({}))

    def rows_at_once(self, asked: ColumnSettings) -> int:
        wide = len(self.target.class_names) + len(asked.quantiles) + (asked.neighbor_rows or 0)
        return batch_rows(self.m + 4 * (self.encoding.width + wide))

    @property
    def record(self) -> FitRecord:
        return self._contents.record

    def reads(self, labels: str | None) -> dict[str, Kind]:
        """The columns that scoring needs, and what to read each as."""
        kinds: dict[str, Kind] = dict.fromkeys(self.parameters.guide_columns, "number")
        kinds = self.encoding.kinds | kinds
        return kinds if labels is None or labels in kinds else kinds | {labels: self.target.kind}

    def prepare(self) -> None:
        """Build the neighbour index now, instead of at first use."""
        self.predictor.search.index()
        self._recursion.infer()

    def score_table(
        self,
        table: pa.Table,
        *,
        cores: int = 1,
        unseen: Unseen | None = None,
        sums: Counter[str] | None = None,
        **columns: Any,
    ) -> pa.Table:
        """The result columns for `table`. An empty table gives their schema, and builds nothing.

        `columns` are as for `predict`. What training never saw is added to `unseen`, and what
        `drift` and `promise` judge by to `sums`.
        """
        asked = ColumnSettings.parse(columns)
        names = result_names(self.target.class_names, self.parameters.is_guided, asked)
        queries, needed = self.queries(table, asked.labels, unseen), {*names, "nearest_distance"}
        if sums is not None and asked.labels is not None and not self.target.class_names:
            needed |= {"prediction", "lower", "upper"}
            asked = asked.model_copy(update={"interval": asked.interval or promise.COVERAGE})
        predictor = self._reaching(asked.neighbor_rows or 0)
        values = scoring.score(predictor, queries, needed, asked, cores)
        if sums is not None and (usual := self.record.usual):
            sums.update(drift.count(usual, self.encoding, queries, values["nearest_distance"]))
        if sums is not None and queries.labels is not None:
            sums.update(promise.count(values, queries.labels, self.class_weights))
        return result_table(names, values, self.target, queries.label_column, queries.errors)

    def encode(self, table: pa.Table) -> tuple[Floats, pa.Array]:
        """The queries as a matrix, and why each has no place among the training rows, or null."""
        features, errors = self.encoding.encode(table)
        return features, add_faults(errors, self.predictor.search.metric.all_faults(features))

    def queries(
        self, table: pa.Table, labels: str | None = None, unseen: Unseen | None = None
    ) -> Queries:
        queries, family = Queries(*self.encode(table)), self._recursion.family
        if unseen:
            unseen.see_levels(self.encoding, table, queries.features)
        if names := self.parameters.guide_columns:
            queries = queries.with_guide(table, names, self.training)
        if labels is not None:
            queries = queries.with_labels(table, labels, self.training, family, unseen)
        return queries

    def neighbors(self, table: pa.Table, cores: int = 1) -> Neighbors:
        """All that the predictions for `table` are made from. Its rows are places in `voters`."""
        queries = self.queries(table).all_usable()
        return self.predictor.neighbors(queries.features, cores, queries.guide)

    def kneighbors(
        self, queries: pa.Table | Floats, cores: int = 1, count: int | None = None
    ) -> tuple[Floats, Integers]:
        """Distances, and places in `features`, `labels` and `rows`, of the nearest `count` or m.

        `queries` are a table, or rows that are encoded already.
        """
        search, count = self.predictor.search, count or self.m
        if count > self.m or self.voters is not self.training:
            search = search.exact(count, self.features)
        if isinstance(queries, pa.Table):
            queries = Queries(*self.encode(queries)).all_usable().features
        found = Predictor(search, self.predictor.vote).neighbors(queries, cores)
        return found.distances[:, :count], found.rows[:, :count].astype(np.intp)

    def _reaching(self, count: int) -> Predictor[Predictive]:
        """A predictor whose search finds `count` rows, where that is more than its vote needs."""
        if (count := min(count, len(self.voters))) <= self.m:
            return self.predictor
        search = self.predictor.search.exact(count)
        return replace(self.predictor, search=self._wider.setdefault(count, search))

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
        training, _, parameters, record = contents
        checks.check_stored(training, parameters)
        if record.usual and len(record.usual.features) != len(training.encoding.features):
            raise InputError("There is a fault in its summary of the training rows.")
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
