"""What a run reports when it ends."""

from dataclasses import asdict, dataclass
from typing import Any

from bknn_dask.output.manifest import Reason


@dataclass(frozen=True)
class Summary:
    """The outcome of a run. `--json` prints the same fields."""

    output: str
    model_checksum: str
    up_to_date: bool
    """Whether the folder was complete already, so that nothing was written."""
    rows: int
    """In the whole folder, as are `unscored_rows`, `reasons` and `parts`."""
    unscored_rows: int
    reasons: tuple[Reason, ...]
    parts: int
    new_rows: int
    """Written by this run."""
    files: dict[str, int]
    """Input files by state: new, changed, resumed, unchanged, removed, pruned."""
    seconds: dict[str, float]
    """`startup` and `total` are wall time; `read`, `score` and `write` add up over threads."""
    notes: tuple[str, ...]

    def to_dict(self) -> dict[str, Any]:
        return asdict(self) | {"reasons": [reason.model_dump() for reason in self.reasons]}
