import math
from collections import Counter
from collections.abc import Iterator
from functools import partial
from typing import TYPE_CHECKING, Any

import click

from bknn_dask import storage
from bknn_dask.cli.judging import columns, judging
from bknn_dask.cli.options import Command, flags, json_flag
from bknn_dask.cli.terminal import plain, print_facts, print_json
from bknn_dask.settings.tables import TableSettings

if TYPE_CHECKING:
    from bknn_dask.report import Explanation

_CLASSES_SHOWN = 5
_RANGES = 8
_BAR_WIDTH = 16
_INCHES = (8, 4.2)


@click.command("explain", cls=Command)
@judging(labels="The column of true labels; adds how well the row's own is explained.")
@click.option(
    "--row",
    required=True,
    metavar="N",
    type=int,
    help="The row to explain, counted from 0 through all of the inputs.",
)
@click.option(
    "--neighbors",
    default=15,
    show_default=True,
    metavar="N",
    type=click.IntRange(0),
    help="How many neighbours to list singly.",
)
@click.option(
    "--plot",
    metavar="FILE",
    type=click.Path(readable=False),
    help="Also draw the prior, the posterior and the labels, to a .png or .svg file.",
)
@flags(TableSettings)
@json_flag
def command(neighbors: int, plot: str | None, as_json: bool, **values: Any) -> None:
    """Show one row's prediction, neighbours and posterior over k.

    INPUTS are files, folders, globs or URLs, in Parquet or CSV.
    """
    from bknn_dask.report import drawing, explain

    kind = drawing.format_of(plot) if plot is not None else ""
    found = explain(**values)
    if as_json:
        print_json(found.to_dict())
    else:
        print_facts(_facts(found))
        click.echo("\n" + columns(_table(found, neighbors), ">>><>><"))
    if plot is not None:
        from bknn_dask.report.plots import posterior

        storage.write_bytes(plot, drawing.render(partial(posterior, found), kind, _INCHES))
        click.echo(plain(f"Saved the plot to {plot}"), err=True)


def _facts(found: "Explanation") -> Iterator[tuple[str, str]]:
    result, m = found.result, len(found.labels)
    yield "Row", f"{found.source_row} of {found.source_file}"
    if found.probabilities:
        yield "Prediction", f"{found.target} = {Counter(found.probabilities).most_common(1)[0][0]}"
        yield "Probabilities", _likeliest(found.probabilities)
    else:
        spread = f"standard deviation {_number(result['prediction_sd'], 3)}"
        yield "Prediction", f"{found.target} = {_number(result['prediction'])}, {spread}"
        ends = f"{_number(result['lower'])} to {_number(result['upper'])}"
        yield f"{(found.interval or 0) * 100:g}% interval", ends
    if found.guide:
        yield from _guide_facts(found, found.guide)
    if result.get("log_predictive") is not None:
        label = "a new class" if result["label"] is None else result["label"]
        yield "True label", f"{label}, an outlier with chance {result['outlier_probability']:.1%}"
    mode = f"{m} or more" if result["k_map"] == m else result["k_map"]
    yield "Neighbours like it", f"k is likeliest {mode}, and {result['k_mean']:.1f} on average"


def _guide_facts(found: "Explanation", guide: dict[str, Any]) -> Iterator[tuple[str, str]]:
    if before := guide["probabilities"]:
        yield f"Guide ({guide['name']})", _likeliest(before)
        name = max(found.probabilities, key=found.probabilities.__getitem__)
        moved = f"{name} from {before[name]:.1%} to {found.probabilities[name]:.1%}"
    else:
        yield f"Guide ({guide['name']})", f"{found.target} = {_number(guide['prediction'])}"
        after = found.result["prediction"]
        moved = "it" if after is None else f"it by {after - guide['prediction']:+.3g}"
    yield (
        "The neighbours",
        f"moved {moved}, with {found.result['neighbor_share']:.0%} of the weight",
    )


def _likeliest(probabilities: dict[str, float]) -> str:
    shares = Counter(probabilities).most_common(_CLASSES_SHOWN)
    return ", ".join(f"{name}: {share:.1%}" for name, share in shares)


def _table(found: "Explanation", singly: int) -> list[list[str]]:
    """A line for each small k, with the k-th neighbour. Larger ones share lines."""
    m = len(found.labels)
    singly = min(singly, m - 1)
    step = max(math.ceil((m - 1 - singly) / _RANGES), 1)
    starts = [*range(singly + 1), *range(singly + 1, m, step), m]
    spans = list(zip(starts, [*starts[1:], m + 1], strict=True))
    heights = [found.k_posterior[start:stop].sum() for start, stop in spans]
    rows = [["k", "Prior", "Posterior", "", "Distance", "Training row", "Label"]]
    for (start, stop), height in zip(spans, heights, strict=True):
        ks = f"{start}-{stop - 1}" if stop - start > 1 else f"{start}{'+' if start == m else ''}"
        shares = [f"{each[start:stop].sum():.1%}" for each in (found.k_prior, found.k_posterior)]
        bar = "#" * round(_BAR_WIDTH * height / max(heights))
        rows.append([ks, *shares, bar, *_neighbors(found, start, stop)])
    return rows


def _neighbors(found: "Explanation", start: int, stop: int) -> list[str]:
    if start == 0:
        return ["", "", "(like none of them)"]
    labels, distance = found.labels[start - 1 : stop - 1], f"{found.distances[stop - 2]:#.4g}"
    if len(labels) == 1:
        label = labels[0] if found.probabilities else _number(labels[0], 10)
        return [distance, str(found.training_rows[start - 1]), label]
    if found.probabilities:
        common = Counter(labels).most_common()
        text = ", ".join(f"{name} ({count})" for name, count in common[:3])
        return [f"to {distance}", "", text + (", ..." if common[3:] else "")]
    return [f"to {distance}", "", f"{_number(min(labels), 10)} to {_number(max(labels), 10)}"]


def _number(value: float | None, digits: int = 6) -> str:
    if value is None:
        return "undefined"
    return f"{value:.0f}" if 10**digits <= abs(value) < 1e15 else f"{value:.{digits}g}"
