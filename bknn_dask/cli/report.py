import click

from bknn_dask import storage
from bknn_dask.cli.facts import model_facts, run_facts
from bknn_dask.cli.options import Command
from bknn_dask.cli.reporter import Reporter
from bknn_dask.cli.terminal import plain
from bknn_dask.errors import InputError
from bknn_dask.extras import require

_PATH = click.Path(readable=False)


@click.command("report", cls=Command)
@click.argument("output", metavar="DIR", type=_PATH)
@click.option("--html", required=True, metavar="FILE", type=_PATH, help="The page, outside DIR.")
@click.pass_obj
def command(reporter: Reporter, output: str, html: str) -> None:
    """Make one HTML page about an output folder.

    The page needs no network. If the folder was scored with --labels, it also shows errors,
    calibration and the likeliest outliers.
    """
    require("plot", "matplotlib", "jinja2")
    if storage.lies_within(html, output):
        raise InputError(
            f"--html {html} is inside {output}, where it would stop Parquet readers from opening "
            "the folder. Save it elsewhere."
        )
    from bknn_dask.output.folder import OutputFolder
    from bknn_dask.report import summarise
    from bknn_dask.report.page import make_page

    folder = OutputFolder(output)
    marked = folder.complete
    digest = summarise(output, reporter.progress)
    manifest = digest.manifest
    complete = marked and manifest.rows == manifest.input_rows
    run = [("Output", str(folder)), *run_facts(manifest)]
    page = make_page(digest, complete, run, model_facts(manifest.model))
    storage.write_bytes(html, page.encode())
    reporter.close_bar()
    click.echo(plain(f"Saved the report to {html}"), err=True)
