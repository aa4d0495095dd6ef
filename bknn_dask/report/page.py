"""The HTML report: one file, with its figures inside it, that runs no script."""

from base64 import b64encode
from collections.abc import Callable, Iterable, Iterator
from functools import partial
from importlib.resources import files
from typing import Any

import jinja2

from bknn_dask.limits import MAX_NEIGHBORS
from bknn_dask.report import digest as digests
from bknn_dask.report import plots
from bknn_dask.report.digest import Digest
from bknn_dask.report.drawing import printable, render
from bknn_dask.report.metrics import TITLES, worded
from bknn_dask.report.plots.results import MOST_DOTS

Facts = Iterable[tuple[str, str]]

_INCHES = (4.8, 3.3)
_MOST_KEPT = 3
_OUTLIER_COLUMNS = {
    "source_file": "File",
    "source_row": "Row",
    "label": "Label",
    "prediction": "Prediction",
    "outlier_probability": "P(outlier)",
    "max_likelihood": "Max. likelihood",
    "max_likelihood_k": "at k",
}


def make_page(digest: Digest, complete: bool, run_facts: Facts, model_facts: Facts) -> str:
    """The report on `digest`. The facts come worded as `bknn info` words them."""

    def figure(plot: Callable[..., Any]) -> str:
        image = render(partial(plot, digest), "svg", _INCHES)
        return "data:image/svg+xml;base64," + b64encode(image).decode()

    environment = jinja2.Environment(
        autoescape=True,
        finalize=lambda value: value if hasattr(value, "__html__") else printable(value),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.filters |= {"count": "{:,}".format, "share": _share}
    template = environment.from_string(files(__package__).joinpath("page.html").read_text("utf-8"))
    return template.render(
        digest=digest,
        manifest=digest.manifest,
        complete=complete,
        run_facts=run_facts,
        model_facts=model_facts,
        metrics=[(TITLES[n], worded(n, value)) for n, value in digest.scores.figures().items()],
        outliers=list(_outlier_table(digest)),
        plots=plots,
        figure=figure,
        reached=digests.REACHED,
        sure=digests.SURE,
        most_dots=MOST_DOTS,
        larger_m=min(2 * digest.m, digest.manifest.model["training_rows"], MAX_NEIGHBORS),
    )


def _share(share: float) -> str:
    return "under 0.1%" if 0 < share < 0.001 else f"{share:.1%}".replace(".0%", "%")


def _outlier_table(digest: Digest) -> Iterator[list[str]]:
    """The heading, then the rows. Kept columns lead, since they tell a user which row it is."""
    if (rows := digest.outliers) is None:
        return
    kept = rows.column_names[: rows.column_names.index("source_file")][:_MOST_KEPT]
    yield [*kept, *_OUTLIER_COLUMNS.values()]
    exact = {*kept, *(("label", "prediction") if digest.classes else ())}
    for row in range(len(rows)):
        yield [_cell(rows[name][row], name in exact, name) for name in (*kept, *_OUTLIER_COLUMNS)]


def _cell(value: Any, exact: bool, name: str) -> str:
    if not value.is_valid:
        return ""
    if exact or value.type != "double":
        return printable(value, 80)
    return f"{value.as_py():.{6 if name in ('label', 'prediction') else 3}g}"
