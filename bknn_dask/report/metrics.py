"""How good predictions are, added up batch by batch."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from bknn_dask.arrays import Floats, Integers
from bknn_dask.model.columns import proba_names
from bknn_dask.model.promise import LEAST_PROBABILITY
from bknn_dask.report.ranking import Ranking

TITLES = {
    "error": "Error",
    "balanced_accuracy": "Balanced accuracy",
    "roc_auc": "Area under ROC",
    "average_precision": "Area under PR",
    "log_loss": "Log loss",
    "brier": "Brier score",
    "calibration_error": "Calibration error",
    "mean_absolute_error": "Mean absolute error",
    "mean_squared_error": "Mean squared error",
    "root_mean_squared_error": "Root mean squared error",
    "log_likelihood": "Log-likelihood",
    "coverage": "Interval coverage",
    "interval_width": "Interval width",
}
_BINS = 10

Terms = dict[str, Floats]
"""For each metric that is a mean, every row's term in it."""


def worded(name: str, value: float | None) -> str:
    """A metric's value for a person."""
    if value is None:
        return "n/a"
    if name in ("error", "balanced_accuracy", "calibration_error", "coverage"):
        return f"{value:.2%}"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:#.4g}"


def numbers(results: pa.Table, name: str) -> Floats:
    """A column with NaN for null."""
    return results[name].cast(pa.float64()).to_numpy()


def probabilities(results: pa.Table, classes: Sequence[str]) -> Floats:
    return np.column_stack([numbers(results, name) for name in proba_names(classes)])


def class_codes(results: pa.Table, classes: Sequence[str]) -> Integers:
    """Each label's place among `classes`, or -1 for a class that training never saw."""
    known = pa.array(classes, pa.string()).cast(results["label"].type)
    return pc.index_in(results["label"], known).fill_null(-1).to_numpy()


def of_true_class(proba: Floats, codes: Integers) -> Floats:
    return np.where(codes < 0, 0, proba[np.arange(len(codes)), codes])


@dataclass
class Scores:
    """Running sums over labelled rows. Definitions are scikit-learn's."""

    rows: int = 0
    ruled_out: int = 0
    """Rows whose true class was given no probability."""
    ranking: Ranking | None = None
    """For the figures that need memory for every row."""
    _sums: dict[str, float] = field(default_factory=dict)
    _bins: Floats = field(default_factory=lambda: np.zeros((3, _BINS)))  # rows, said, happened

    def add_results(self, results: pa.Table, classes: Sequence[str]) -> Terms:
        """Add result columns, with no kept ones, of rows that were scored and have a label."""
        if classes:
            return self.add_classes(probabilities(results, classes), class_codes(results, classes))
        names = ["label", "prediction", "log_predictive"]
        names += ["lower", "upper"] if {"lower", "upper"} <= set(results.column_names) else []
        return self.add_numbers(*(numbers(results, name) for name in names))

    def add_classes(self, proba: Floats, codes: Integers) -> Terms:
        true, right = of_true_class(proba, codes), proba.argmax(axis=1) == codes
        two = proba.shape[1] == 2
        said, happened = (proba[:, 1], codes == 1) if two else (proba.max(axis=1), right)
        bins = np.searchsorted(np.linspace(0, 1, _BINS + 1)[1:-1], said)
        self._bins += [np.bincount(bins, weights, _BINS) for weights in (None, said, happened)]
        if self.ranking:
            self.ranking.add(proba, codes)
        self.ruled_out += int((true < LEAST_PROBABILITY).sum())
        return self._add(
            error=1.0 - right,
            log_loss=-np.log(true.clip(LEAST_PROBABILITY, 1 - LEAST_PROBABILITY)),
            brier=((proba**2).sum(axis=1) - 2 * true + 1) / (2 if two else 1),
        )

    def add_numbers(
        self, labels: Floats, means: Floats, logs: Floats | None, *interval: Floats
    ) -> Terms:
        errors = np.abs(means - labels)
        terms = {"mean_absolute_error": errors, "mean_squared_error": errors**2}
        if logs is not None:
            terms["log_likelihood"] = logs
        if interval:
            lower, upper = interval
            inside = np.where(np.isnan(lower), np.nan, (lower <= labels) & (labels <= upper))
            terms |= {"coverage": inside, "interval_width": upper - lower}
        return self._add(**terms)

    def _add(self, **terms: Floats) -> Terms:
        self.rows += len(next(iter(terms.values())))
        for name, values in terms.items():
            self._sums[name] = self._sums.get(name, 0) + float(values.sum())
        return terms

    def figures(self) -> dict[str, float | None]:
        """By name, in the order of `TITLES`. None stands for a figure that is not finite."""
        means = {name: total / self.rows for name, total in self._sums.items()}
        if "error" in means:
            means["calibration_error"] = np.abs(self._bins[1] - self._bins[2]).sum() / self.rows
            means |= self.ranking.figures() if self.ranking else {}
        elif means:
            means["root_mean_squared_error"] = means["mean_squared_error"] ** 0.5
        return {name: finite(means[name]) for name in TITLES if name in means}

    def calibration(self) -> list[dict[str, Any]]:
        """Rows by tenths of the probability of the second of two classes, or else the likeliest."""
        return [
            {"rows": int(rows), "predicted": said / rows, "observed": happened / rows}
            for rows, said, happened in self._bins.T.tolist()
            if rows
        ]


def finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
