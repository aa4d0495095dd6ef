"""A model beside plain k-NN, on labelled rows."""

from collections import Counter, defaultdict
from collections.abc import Callable
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pyarrow.compute as pc

from bknn_dask.arrays import Floats
from bknn_dask.cores import serial_blas, usable_cores
from bknn_dask.errors import InputError
from bknn_dask.model.model import Model
from bknn_dask.output.manifest import MOST_REASONS, OTHER_REASONS
from bknn_dask.report.baseline import MOST_K, PlainKNN
from bknn_dask.report.inputs import Inputs, as_model, interval_for
from bknn_dask.report.metrics import LEAST_PROBABILITY, Scores, finite
from bknn_dask.settings.job import ColumnSettings, CoreSettings
from bknn_dask.storage import Location
from bknn_dask.values.names import find_column, shown

_COMPARED = (
    *("error", "log_loss", "brier"),
    *("mean_absolute_error", "mean_squared_error", "log_likelihood"),
)


@dataclass(frozen=True)
class Evaluation:
    """What `bknn evaluate --json` prints. A figure that is not finite is None."""

    task: str
    rows: int
    """Those that both methods were judged on."""
    left_out: dict[str, int]
    """The other rows, by reason."""
    interval: float | None
    bknn: dict[str, float | None]
    plain_knn: dict[str, float | None]
    plain_k: int
    plain_scaling: str
    standard_errors: dict[str, float | None]
    """Of the difference between the two methods, row by row."""
    calibration: list[dict[str, Any]]
    """Ours, for classes: `rows`, `predicted` and `observed` in each tenth of probability."""
    notes: tuple[str, ...]

    def winner(self, metric: str) -> str | None:
        """`bknn` or `plain_knn`, if one leads in `metric` by over two standard errors."""
        ours, plain, error = self.bknn[metric], self.plain_knn[metric], self.standard_errors[metric]
        if ours is None or plain is None or error is None or abs(ours - plain) <= 2 * error:
            return None
        return "bknn" if (ours > plain) == (metric == "log_likelihood") else "plain_knn"

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def evaluate(
    inputs: Any,
    model: Model | Location,
    *,
    labels: str | None = None,
    interval: float | None = None,
    cores: int | None = None,
    progress: Callable[[str, float, float], None] | None = None,
    **reading: Any,
) -> Evaluation:
    """Judge a model and plain k-NN on labelled rows, as `bknn evaluate` does.

    `inputs` are files, or a table in memory. `labels` is the model's target unless given.

    >>> from bknn_dask import fit
    >>> train = {"x": [0.0, 0.1, 0.2, 0.8, 0.9, 1.0], "y": list("aaabbb")}
    >>> model = fit(train, "y", hazard=0.2, outlier_prior=0.01, prior={"concentration": 1})
    >>> evaluate({"x": [0.05, 0.95], "y": ["a", "b"]}, model).bknn["error"]
    0.0
    """
    asked = ColumnSettings.parse({"labels": labels, "interval": interval})
    cores = CoreSettings.parse({"cores": cores}).cores or usable_cores()
    model = as_model(model)
    labels, interval = asked.labels or model.target.name, interval_for(model, asked.interval)
    source = Inputs.of(inputs, model, labels, reading)
    ours, theirs, plain = Scores(), Scores(), None
    left_out: Counter[str] = Counter()
    squares: dict[str, float] = defaultdict(float)
    unseen = 0
    # A label far beyond a narrow prediction gives infinite terms, and then a figure of None.
    with serial_blas(), np.errstate(over="ignore", invalid="ignore", divide="ignore"):
        for table in source.batches():
            results = model.score_table(table, labels=labels, interval=interval, cores=cores)
            judged = results["log_predictive"].is_valid()
            reasons = results["error"].filter(pc.invert(judged)).fill_null("no usable label")
            _count(left_out, reasons.to_pylist())
            if len(reasons) < len(table):
                plain = plain or PlainKNN(model, cores)
                usable = judged.to_numpy()
                known = model.target.encode(table[find_column(table.column_names, labels)])[usable]
                terms = ours.add_results(results.filter(judged), model.target.class_names)
                features: Floats = model.encoding.encode(table)[0][usable]
                for name, values in plain.judge(theirs, features, known, interval).items():
                    squares[name] += float(((terms[name] - values) ** 2).sum())
                unseen += int((known < 0).sum()) if model.target.class_names else 0
            if progress:
                progress("Evaluating", ours.rows + left_out.total(), source.rows)
    if plain is None:
        why = f"in most, {left_out.most_common(1)[0][0]}" if left_out else "the input has none"
        raise InputError(f"No row can be judged against {shown(labels)}: {why}.")
    return Evaluation(
        task=model.target.task,
        rows=ours.rows,
        left_out=dict(left_out.most_common()),
        interval=interval,
        bknn=ours.figures(),
        plain_knn=theirs.figures(),
        plain_k=plain.k,
        plain_scaling=str(plain.scaling),
        standard_errors=_standard_errors(ours, theirs, squares),
        calibration=ours.calibration(),
        notes=(*source.notes, *_notes(plain.k, unseen, theirs.ruled_out - unseen)),
    )


def _count(counts: Counter[str], reasons: list[str]) -> None:
    """Reasons can quote values, so there is no end to them."""
    for reason in reasons:
        counts[reason if reason in counts or len(counts) < MOST_REASONS else OTHER_REASONS] += 1


def _standard_errors(
    ours: Scores, theirs: Scores, squares: dict[str, float]
) -> dict[str, float | None]:
    def of(name: str) -> float | None:
        first, second = ours.figures()[name], theirs.figures()[name]
        if first is None or second is None or ours.rows < 2:
            return None
        variance = max(squares[name] / ours.rows - (first - second) * (first - second), 0)
        return finite((variance / (ours.rows - 1)) ** 0.5)

    return {name: of(name) for name in _COMPARED if name in squares}


def _notes(k: int, unseen: int, ruled_out: int) -> list[str]:
    cost = f"{-np.log(LEAST_PROBABILITY):.0f} in log loss"
    notes = {
        f"Rows of a class that training never saw: {unseen:,}. Each is a mistake for both "
        f"methods, and costs {cost}.": unseen,
        f"Rows where plain k-NN gave the true class no vote: {ruled_out:,}. Each costs "
        f"{cost}.": ruled_out,
        f"Plain k-NN did best at the largest k tried, {MOST_K}.": k == MOST_K,
    }
    return [note for note, applies in notes.items() if applies]
