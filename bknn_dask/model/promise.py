"""Setting the error on labelled queries beside the one that the fit promised."""

import math
from collections.abc import Mapping

import numpy as np

from bknn_dask.arrays import Floats
from bknn_dask.model.record import FitRecord
from bknn_dask.model.scoring import log_chances, weighted

COVERAGE = 0.9
"""Of the intervals that are checked where none are asked for."""
LEAST_PROBABILITY = float(np.finfo(float).eps)  # as scikit-learn's log loss clips
_TITLES = {"rmse": "RMSE", "error": "error", "log_loss": "log loss", "coverage": "coverage"}

Figures = dict[str, float]


def count(values: Mapping[str, Floats], labels: Floats, class_weights: Floats) -> Figures:
    """Sums over the labelled rows that were scored. A fit's promise is before class weights."""
    if len(class_weights):
        known = ~np.isnan(labels + values["proba"][:, 0])
        proba, labels = weighted(values["proba"][known], 1 / class_weights), labels[known]
        logs = log_chances(proba, labels).clip(math.log(LEAST_PROBABILITY))
        terms = {"error": proba.argmax(axis=1) != labels, "log_loss": -logs}
    else:
        known = ~np.isnan(labels + values["prediction"])
        lower, mean, upper = (values[name][known] for name in ("lower", "prediction", "upper"))
        labels = labels[known]
        squares = np.abs(mean - labels).clip(0, 1e140) ** 2  # so that their sum stays finite
        terms = {"rmse": squares, "coverage": (lower <= labels) & (labels <= upper)}
    return {"labelled": float(len(labels))} | {n: float(each.sum()) for n, each in terms.items()}


def judge(
    record: FitRecord, sums: Mapping[str, float], interval: float | None
) -> tuple[Figures, Figures, str | None]:
    """What was measured, what was promised, and both in words."""
    if not (rows := sums.get("labelled")):
        return {}, {}, None
    measured = {name: sums[name] / rows for name in _TITLES if name in sums}
    if "rmse" in measured:
        measured["rmse"] **= 0.5
    said = {"coverage": interval or COVERAGE}
    said |= record.leave_one_out.after if record.leave_one_out else {}
    promised = {name: said[name] for name in measured if name in said}

    def worded(name: str) -> str:
        form = ".1%" if name in ("error", "coverage") else "#.4g"
        beside = f" (promised: {promised[name]:{form}})" if name in promised else ""
        return f"{_TITLES[name]} {measured[name]:{form}}{beside}"

    return measured, promised, f"On {rows:,.0f} labelled rows: {', '.join(map(worded, measured))}."
