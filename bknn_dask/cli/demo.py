import math
import shlex
from collections.abc import Iterator, Sequence

import click

from bknn_dask.cli.options import Command, flags
from bknn_dask.cli.reporter import Reporter
from bknn_dask.cli.terminal import plain, print_facts
from bknn_dask.settings.job import CoreSettings

_BARS = 14
_BAR_WIDTH = 40


@click.command("demo", cls=Command)
@click.option(
    "--output",
    default="bknn-demo",
    show_default=True,
    metavar="DIR",
    type=click.Path(file_okay=False),
    help="The local folder for the demo's tables, model and results.",
)
@click.option(
    "--rows",
    default=1_000_000,
    show_default=True,
    metavar="N",
    type=click.IntRange(100, 100_000_000),
    help="How many queries to score.",
)
@flags(CoreSettings)
@click.pass_obj
def command(reporter: Reporter, output: str, rows: int, cores: str | None) -> None:
    """Score a million made-up rows on a local cluster."""
    machine = CoreSettings.pick({"cores": cores})
    from bknn_dask.cli.ripley import TRAINING_ROWS, run_demo

    demo = run_demo(output, rows, machine.cores, reporter.progress)
    reporter.close_bar()
    seconds, row = demo.summary.seconds["total"], demo.example
    click.echo(f"\nRipley's two classes: {TRAINING_ROWS:,} training rows, {rows:,} queries.\n")
    print_facts(
        [
            ("Error", f"{demo.error:.2%}"),
            ("Best possible", f"{demo.best_error:.2%} (from the true densities, on the same rows)"),
            ("Speed", f"{rows / seconds:,.0f} rows/s ({seconds:.1f} s, Parquet to Parquet)"),
        ]
    )
    click.echo(
        f"\nQuery {row['id']} gets class {row['prediction']}, with P(class 1) = "
        f"{row['proba_1']:.2f}. Its posterior over k, the\nnumber of neighbours that are like it, "
        f"has a mean of {row['k_mean']:.1f}:\n"
    )
    print_facts(_bars(row["k_posterior"]))
    click.echo()
    print_facts(demo.files.items())
    click.echo(plain(f"\nNext: bknn info {shlex.quote(demo.files['Results'])}"))


def _bars(posterior: Sequence[float]) -> Iterator[tuple[str, str]]:
    m = len(posterior) - 1
    step = math.ceil(m / _BARS)
    shares = {"0": posterior[0]}
    for first in range(1, m, step):
        last = min(first + step, m) - 1
        shares[f"{first}-{last}"] = sum(posterior[first : last + 1])
    shares[f"{m}+"] = posterior[m]
    for ks, share in shares.items():
        bar = "#" * round(_BAR_WIDTH * share / max(shares.values()))
        yield f"  k {ks:>7}", f"{share:6.1%} {bar}".rstrip()
