"""What `evaluate` and `explain` share: their arguments, and tables in the terminal."""

from collections.abc import Callable, Sequence

import click

from bknn_dask.cli.options import Function
from bknn_dask.cli.terminal import plain


def judging(labels: str) -> Callable[[Function], Function]:
    """The inputs, the model, --interval, and --labels with the help `labels`."""
    path = click.Path(readable=False)
    parameters = [
        click.argument("inputs", nargs=-1, required=True, type=path),
        click.option(
            "--model",
            required=True,
            metavar="FILE",
            type=path,
            help="A model file from `bknn fit`.",
        ),
        click.option("--labels", metavar="COLUMN", help=labels),
        click.option(
            "--interval", metavar="X", help="The probability of a number's interval. Default: 0.9."
        ),
    ]

    def decorate(function: Function) -> Function:
        for parameter in reversed(parameters):
            function = parameter(function)
        return function

    return decorate


def columns(rows: Sequence[Sequence[str]], alignments: str) -> str:
    """A table, with a `<` or `>` in `alignments` for each column."""
    cells = [[plain(cell).replace("\n", r"\n") for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    line = "  ".join(f"{{:{side}{width}}}" for side, width in zip(alignments, widths, strict=True))
    return "\n".join(line.format(*row).rstrip() for row in cells)
