"""Judging and showing results. `bknn_dask.report.plots` draws them, with the extra `plot`."""

from bknn_dask.report.digest import Digest, summarise
from bknn_dask.report.evaluation import Evaluation, evaluate
from bknn_dask.report.explanation import Explanation, explain

__all__ = ["Digest", "Evaluation", "Explanation", "evaluate", "explain", "summarise"]
