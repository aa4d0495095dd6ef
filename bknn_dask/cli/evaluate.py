from collections.abc import Iterator
from itertools import islice
from typing import TYPE_CHECKING, Any

import click

from bknn_dask.cli.facts import note_facts
from bknn_dask.cli.judging import columns, judging
from bknn_dask.cli.options import Command, flags, json_flag
from bknn_dask.cli.reporter import Reporter
from bknn_dask.cli.terminal import counted, print_facts, print_json
from bknn_dask.settings.job import CoreSettings
from bknn_dask.settings.tables import TableSettings

if TYPE_CHECKING:
    from bknn_dask.report import Evaluation

_REASONS_SHOWN = 5
_WINNERS = {
    "bknn": "bknn",
    "plain_knn": "plain k-NN",
    "guide": "the guide",
    None: "too close to call",
}


@click.command("evaluate", cls=Command)
@judging(labels="The column of true labels. Default: the one that the model was fitted to.")
@flags(CoreSettings, TableSettings)
@json_flag
@click.pass_obj
def command(reporter: Reporter, as_json: bool, **values: Any) -> None:
    """Judge a model on labelled rows, beside its guide alone and plain k-NN.

    INPUTS are files, folders, globs or URLs, with rows that the model was not fitted to.
    """
    from bknn_dask.report import evaluate

    found = evaluate(progress=reporter.progress, **values)
    reporter.close_bar()
    if as_json:
        print_json(found.to_dict())
        return
    click.echo(columns(list(_table(found)), "<>><><" if found.guide else "<>><") + "\n")
    print_facts(_facts(found))


def _table(found: "Evaluation") -> Iterator[list[str]]:
    from bknn_dask.report.metrics import TITLES, worded

    yield ["", "bknn", "Plain k-NN", "Better", *["Guide alone", "Better"] * bool(found.guide)]
    for name, ours in found.bknn.items():
        winner = _WINNERS[found.winner(name)] if found.standard_errors.get(name) is not None else ""
        row = [TITLES[name], worded(name, ours), worded(name, found.plain_knn[name]), winner]
        if found.guide:
            compared = (found.guide_standard_errors or {}).get(name) is not None
            row.append(worded(name, found.guide[name]) if name in found.guide else "")
            row.append(_WINNERS[found.winner_against_guide(name)] if compared else "")
        yield row


def _facts(found: "Evaluation") -> Iterator[tuple[str, str]]:
    yield "Judged on", counted(found.rows, "row")
    if found.left_out:
        yield "Left out", counted(sum(found.left_out.values()), "row")
        for reason, rows in islice(found.left_out.items(), _REASONS_SHOWN):
            yield "", f"{reason}: {rows:,}"
    yield (
        "Plain k-NN",
        f"k = {found.plain_k}, the best by leave-one-out on the training set; "
        f"scaling {found.plain_scaling}",
    )
    if found.guide:
        yield "Guide alone", f"{found.guide_name}, before the neighbours correct it"
    if found.interval:
        yield (
            "Intervals",
            f"meant to cover {found.interval * 100:g}%; plain k-NN's assume normal errors",
        )
    yield "Better", "of bknn and the method to the left, the one ahead by two standard errors"
    yield from note_facts(found.notes)
