"""What the sums in new parts say: of drift, and of the fit's promise."""

from collections import Counter
from collections.abc import Iterable

from bknn_dask.job.setup import Setup
from bknn_dask.model import drift, promise
from bknn_dask.output.manifest import Findings, Part


def find(setup: Setup, parts: Iterable[Part]) -> Findings | None:
    """Only new rows count, so that years of usual ones cannot hide a month that is not."""
    sums: Counter[str] = Counter()
    for part in parts:
        sums.update(part.sums)
    if not sums:
        return None
    record, encoding = setup.model.record, setup.model.encoding
    features, warning = drift.judge(record.usual, encoding, sums) if record.usual else ((), None)
    measured, promised, comparison = promise.judge(record, sums, setup.settings.columns.interval)
    return Findings(
        drifted=bool(warning),
        drifted_features=features,
        measured=measured,
        promised=promised,
        notes=tuple(filter(None, [warning, comparison])),
    )
