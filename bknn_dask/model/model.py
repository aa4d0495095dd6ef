"""A fitted model."""

import os
from collections.abc import Sequence
from functools import cached_property
from typing import Any, cast

import numpy as np
import pyarrow as pa

from bknn_dask import storage
from bknn_dask.arrays import Floats, Integers
from bknn_dask.cores import serial_blas, usable_cores
from bknn_dask.errors import InputError
from bknn_dask.limits import MAX_MODEL_BYTES
from bknn_dask.model import file
from bknn_dask.model.batches import batch_rows
from bknn_dask.model.checks import check_complete
from bknn_dask.model.columns import join_kept
from bknn_dask.model.predictor import Scorer
from bknn_dask.model.priors import label_faults
from bknn_dask.model.problem import Problem, hazard_of
from bknn_dask.model.results import add_faults, result_table, scored_rows
from bknn_dask.settings.model import ModelSettings
from bknn_dask.spelling import spelled
from bknn_dask.tables.memory import to_arrow
from bknn_dask.values.names import find_column


class Model:
    """A training set with all of its settings. Get one from `fit` or `load`."""

    def __init__(
        self, problem: Problem, rows: Integers, settings: ModelSettings, record: file.FitRecord
    ) -> None:
        self._problem, self._record = problem, record
        self.encoding, self.target, self.settings = problem.encoding, problem.target, settings
        # In tie order: the encoded training rows, and where each stood in the training table.
        self.features, self.labels, self.rows = problem.features, problem.labels, rows
        self.m = cast(int, settings.max_neighbors)
        self._scorer = Scorer(problem, settings)
        self.discrete = self._scorer.family.discrete

    def predict(
        self,
        table: Any,
        *,
        keep: Sequence[str] | str = (),
        labels: str | None = None,
        interval: float | None = None,
        cores: int | None = None,
    ) -> Any:
        """Score an Arrow, pandas or Polars table in memory, and return one of the same kind.

        The result has a row for each row of `table`, in order, and the columns that `score` writes.
        """
        if cores is not None and cores < 1:
            raise InputError(f"cores cannot be {cores!r}: it should be 1 or more.")
        arrow, cores = to_arrow(table), cores or usable_cores()
        size = self.batch_rows
        with serial_blas():
            results = pa.concat_tables(
                self.score_table(
                    arrow.slice(start, size), labels=labels, interval=interval, cores=cores
                )
                for start in range(0, len(arrow) or 1, size)
            )
        results = join_kept(arrow, keep.split(",") if isinstance(keep, str) else keep, results)
        library = {cls.__module__.partition(".")[0] for cls in type(table).__mro__}
        if "pandas" in library:
            return results.to_pandas().set_axis(table.index)
        if "polars" in library:
            import polars

            return polars.from_arrow(results)
        return results

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the model file, to a path or an fsspec URL."""
        storage.write_bytes(path, self.to_bytes())

    @cached_property
    def checksum(self) -> str:
        """The SHA-256 that the model file carries."""
        return file.checksum_of(self._contents)

    @property
    def k_prior(self) -> Floats:
        """P(k) for k = 0..m before any label is seen."""
        return hazard_of(self.settings).k_prior(self.m)

    def describe(self) -> dict[str, Any]:
        """The facts that `bknn info` prints, ready for JSON."""
        settings = self.settings.model_dump(mode="json")
        shown = ["hazard", "run_length_shape", "hazard_distance_rate", "outlier_prior"]
        shown += ["max_neighbors", "metric", "scaling"]
        return {
            "checksum": self.checksum,
            "format_version": file.FORMAT_VERSION,
            "target": self.target.name,
            "task": self.target.task,
            "classes": list(self._problem.sample.classes) or None,
            "training_rows": len(self.rows),
            "features": list(self.encoding.names),
            "likelihood": self.settings.likelihood or "density",
            **{name: settings[name] for name in shown},
            "prior": {k: v if v < np.inf else "inf" for k, v in self.settings.prior.items()},
            "feature_weight": {
                n: settings["feature_weight"].get(n, 1.0) for n in self.encoding.names
            },
            **self._record.model_dump(mode="json"),
            "options": self.settings.as_options(),
        }

    @property
    def batch_rows(self) -> int:
        """The most rows to give `score_table` at once."""
        return batch_rows(self.m + self.encoding.width + 4 * len(self.target.class_names))

    def prepare(self) -> None:
        """Build the neighbour index now, instead of at first use."""
        self._scorer.prepare()

    def score_table(
        self,
        table: pa.Table,
        *,
        labels: str | None = None,
        interval: float | None = None,
        cores: int = 1,
    ) -> pa.Table:
        """The result columns for `table`. An empty table gives their schema, and builds nothing."""
        if interval is not None and self.target.task == "classification":
            raise InputError(
                f"{spelled('interval')} is for regression: classes get a probability each."
            )
        if interval is not None and not 0 < interval < 1:
            raise InputError(
                f"{spelled('interval')} cannot be {interval!r}: it should be between 0 and 1."
            )
        features, errors = self._encode(table)
        label = known = None
        if labels is not None:
            column = table[find_column(table.column_names, labels)]
            label, known = self.target.label_column(column), self.target.encode(column)
            errors = add_faults(errors, label_faults(self._scorer.family, known))
        usable = np.flatnonzero(scored_rows(errors))
        values = self._scorer.score(features, usable, known, interval, cores)
        return result_table(values, self.target, label, errors)

    def kneighbors(
        self, table: pa.Table, cores: int = 1, count: int | None = None
    ) -> tuple[Floats, Integers]:
        """Distances, and places in `features`, `labels` and `rows`, of the nearest `count` or m."""
        features, errors = self._encode(table)
        if errors.null_count < len(errors):
            row = int(scored_rows(errors).argmin())
            raise InputError(f"Row {row} has no neighbours: {errors[row].as_py()}.")
        scorer, count = self._scorer, count or self.m
        if count > self.m:
            scorer = Scorer(
                self._problem, self.settings.model_copy(update={"max_neighbors": count})
            )
        distances, places = scorer.neighbors(features, cores)
        return distances[:, :count], places[:, :count]

    def _encode(self, table: pa.Table) -> tuple[Floats, pa.Array]:
        features, errors = self.encoding.encode(table)
        return features, add_faults(errors, self._scorer.metric.all_faults(features))

    @property
    def _contents(self) -> file.Contents:
        return self._problem, self.rows, self.settings, self._record

    def to_bytes(self) -> bytes:
        return file.encode(self._contents)

    @classmethod
    def from_bytes(cls, data: bytes, name: str = "The model") -> "Model":
        try:
            contents, checksum = file.decode(data)
        except InputError as error:
            raise InputError(f"{name} {error}.") from None
        try:
            check_complete(*contents[:3])
        except InputError as error:
            raise InputError(f"{name} is damaged. {error}") from None
        model = cls(*contents)
        model.checksum = checksum
        return model

    def __reduce__(self) -> tuple[Any, ...]:
        return Model.from_bytes, (self.to_bytes(),)

    def __repr__(self) -> str:
        likelihood = self.settings.likelihood or "density"
        return f"<Model of {self.target.name!r}: {likelihood}, {len(self.rows):,} rows, m={self.m}>"


def load(path: str | os.PathLike[str]) -> Model:
    """Open a model file, from a path or an fsspec URL."""
    name = storage.redact(os.fspath(path))
    with storage.open_file(path) as stream:
        data = stream.read(len(file.MAGIC))  # a large table given by mistake is not read whole
    if data == file.MAGIC:
        data = storage.read_bytes(path, MAX_MODEL_BYTES)
    return Model.from_bytes(data, name)
