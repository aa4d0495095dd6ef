"""What an output folder records about itself, as JSON in the footers of its files."""

from base64 import b64decode, b64encode
from collections.abc import Iterable
from hashlib import sha256
from typing import Any, Self

import pyarrow as pa
from pydantic import BaseModel, ConfigDict, NonNegativeInt

FORMAT_VERSION = 1
SOURCE_COLUMNS = pa.schema({"source_file": pa.string(), "source_row": pa.int64()})
MOST_REASONS = 50
OTHER_REASONS = "other reasons"


class Record(BaseModel):
    model_config = ConfigDict(frozen=True, ser_json_inf_nan="strings")

    def digest(self) -> str:
        return sha256(self.model_dump_json().encode()).hexdigest()[:32]


class Job(Record):
    """All that decides the output, apart from the input rows."""

    model_checksum: str
    options: dict[str, Any]


class Kept(Record):
    """The types of the kept columns. Parquet's own schema would round some of them."""

    arrow: str

    @classmethod
    def of(cls, schema: pa.Schema) -> Self:
        return cls(arrow=b64encode(schema.remove_metadata().serialize()).decode())

    @property
    def columns(self) -> pa.Schema:
        return pa.ipc.read_schema(pa.py_buffer(b64decode(self.arrow)))


class Source(Record):
    """An input file, as it was when it was scored."""

    url: str
    stamp: str
    rows: NonNegativeInt
    published: bool = False
    """Whether its results have been part of a complete folder."""
    former_stamp: str | None = None
    """What an earlier release called the same version of it, and its parts still do."""


class Span(Record):
    """Consecutive rows of one input file."""

    file: str
    stamp: str
    start: NonNegativeInt
    stop: NonNegativeInt
    unscored: NonNegativeInt = 0

    @property
    def rows(self) -> int:
        return self.stop - self.start


class Reason(Record):
    """Why rows were not scored, how many, and the first of them."""

    text: str
    rows: NonNegativeInt
    source_file: str
    source_row: NonNegativeInt

    def __str__(self) -> str:
        return f"{self.text}: {self.rows:,}, such as row {self.source_row} of {self.source_file}"


class Part(Record):
    """One Parquet file of results. It carries this record itself, so it outlives its driver."""

    job: str
    kept: str
    """`job` and `kept` are digests of the manifest's fields of those names."""
    spans: tuple[Span, ...]
    reasons: tuple[Reason, ...] = ()
    size: NonNegativeInt = 0
    sums: dict[str, float] = {}
    """What `Findings` are made from. The manifest drops them once they are."""

    @property
    def rows(self) -> int:
        return sum(span.rows for span in self.spans)


class Findings(Record):
    """How the rows that a run completed compare with the training set and the fit's promise."""

    drifted: bool = False
    drifted_features: tuple[str, ...] = ()
    measured: dict[str, float] = {}
    promised: dict[str, float] = {}
    notes: tuple[str, ...] = ()
    """Any warning of drift comes first."""


class Run(Record):
    """One run that wrote to the folder. One that did not finish has no `seconds`."""

    started: str
    versions: dict[str, str]
    rows: NonNegativeInt = 0
    seconds: dict[str, float] = {}
    findings: Findings | None = None


class Manifest(Record):
    format_version: int = FORMAT_VERSION
    job: Job
    model: dict[str, Any]
    """`Model.describe()`."""
    learned: str | None = None
    """Where the job fits its own model: `Model.learned()`, in base 64."""
    k_prior: tuple[float, ...]
    result_columns: tuple[str, ...]
    """The columns from `prediction` to `error`."""
    kept: Kept
    files: dict[str, Source] = {}
    """By `source_file`."""
    parts: dict[str, Part] = {}
    """By file name."""
    runs: tuple[Run, ...] = ()

    @property
    def rows(self) -> int:
        return sum(part.rows for part in self.parts.values())

    @property
    def input_rows(self) -> int:
        return sum(source.rows for source in self.files.values())

    @property
    def unscored(self) -> int:
        return sum(span.unscored for part in self.parts.values() for span in part.spans)

    @property
    def findings(self) -> Findings:
        """On the rows that were scored last."""
        return next((run.findings for run in reversed(self.runs) if run.findings), Findings())

    @property
    def reasons(self) -> tuple[Reason, ...]:
        return merge_reasons(reason for part in self.parts.values() for reason in part.reasons)


def merge_reasons(reasons: Iterable[Reason]) -> tuple[Reason, ...]:
    """Add up equal reasons, commonest first. Reasons can quote values, so rare ones are pooled."""
    groups: dict[str, list[Reason]] = {}
    for reason in reasons:
        groups.setdefault(reason.text, []).append(reason)
    pooled = groups.pop(OTHER_REASONS, [])
    merged = sorted((_total(group, text) for text, group in groups.items()), key=lambda r: -r.rows)
    pooled += merged[MOST_REASONS:]
    return (*merged[:MOST_REASONS], *([_total(pooled, OTHER_REASONS)] if pooled else []))


def _total(group: list[Reason], text: str) -> Reason:
    first = min(group, key=lambda reason: (reason.source_file, reason.source_row))
    return first.model_copy(update={"text": text, "rows": sum(reason.rows for reason in group)})
