"""What a fit says about itself. None of it changes a prediction."""

from pydantic import BaseModel, ConfigDict, Field

from bknn_dask.neighbors.index import Method


class _Record(BaseModel):
    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class LeaveOneOut(_Record):
    """Scores on held-out training rows, with the starting settings and with the learned ones."""

    rows: int
    before: dict[str, float]
    after: dict[str, float]


class Candidate(_Record):
    """A model that the fit tried, and its scores on the same held-out rows as the others."""

    guide: str
    scaling: str
    likelihood: str
    scores: dict[str, float]
    chosen: bool


class Spread(_Record):
    """Where nearly all of a feature's training values lie, and the shares outside and missing."""

    low: float
    high: float
    outside: float = Field(ge=0, le=1)
    blank: float = Field(ge=0, le=1)


class Usual(_Record):
    """What the training rows are like, for later rows to be compared with."""

    rows: int = Field(ge=1, le=10**9)
    far: float
    beyond: float = Field(ge=0, le=1)
    """The share of held-out rows whose nearest neighbour was farther than `far`."""
    features: tuple[Spread, ...]


class SearchRecord(_Record):
    method: Method
    """Of exact search: the one that a trial found faster. Both give the same neighbours."""
    recall: float | None = None
    """Of approximate search, on training rows that were left out of their own neighbours."""


class FitRecord(_Record):
    """How a model came by its parameters."""

    learned: tuple[str, ...] = ()
    leave_one_out: LeaveOneOut | None = None
    notes: tuple[str, ...] = ()
    candidates: tuple[Candidate, ...] = ()
    search: SearchRecord | None = None
    usual: Usual | None = None
    format_1_checksum: str | None = Field(default=None, pattern="^[0-9a-f]{64}$")
    """What a model that was first stored in format 1 is still known by."""
