import json

import click

from bknn_dask.cli.facts import file_facts, note_facts
from bknn_dask.cli.options import Command, flags, json_flag
from bknn_dask.cli.reporter import Reporter
from bknn_dask.cli.score import parse_job, score_and_report
from bknn_dask.cli.terminal import counted, print_facts, print_json
from bknn_dask.settings.job import JobSettings, LogSettings
from bknn_dask.spelling import spelling

_FILES_SHOWN = 10


@click.command("run", cls=Command)
@click.argument("job_file", metavar="JOB.toml", type=click.Path(readable=False))
@click.option(
    "--set",
    "overrides",
    multiple=True,
    metavar="NAME=VALUE",
    help="Replace a key of the file, or unset it with no value. Repeatable.",
)
@click.option("--dry-run", is_flag=True, help="Say what would be done, and write nothing.")
@flags(LogSettings)
@json_flag
@click.pass_obj
def command(
    reporter: Reporter,
    job_file: str,
    overrides: tuple[str, ...],
    dry_run: bool,
    log_format: str | None,
    as_json: bool,
) -> None:
    """Run the scoring job that a TOML file describes.

    Its keys are `inputs` and the flags of `bknn score`, and its paths are relative to it. In a
    path, {date} or {date:%Y/%m} stands for today, or for the day given by --set date=2031-01-31.
    """
    from bknn_dask.job.jobfile import read_job_file

    reporter.log_format = log_format or reporter.log_format
    values = read_job_file(job_file, overrides) | ({"log_format": log_format} if log_format else {})
    with spelling(flags=False):  # the settings are keys of the file
        settings = parse_job(reporter, values)
        if dry_run:
            _preview(reporter, settings, as_json)
        else:
            score_and_report(reporter, settings, as_json)


def _preview(reporter: Reporter, settings: JobSettings, as_json: bool) -> None:
    from bknn_dask.job.run import preview_job

    plan = preview_job(settings, reporter.progress)
    reporter.close_bar()
    if as_json:
        print_json(plan)
        return
    names = plan["to_score"]
    shown = ", ".join(names[:_FILES_SHOWN]) + (", ..." if len(names) > _FILES_SHOWN else "")
    print_facts(
        [
            *((name, json.dumps(v, ensure_ascii=False)) for name, v in plan["settings"].items()),
            *file_facts(plan["files"]),
            ("Would score", f"{counted(len(names), 'file')}: {shown}" if names else "nothing"),
            ("Would delete", counted(plan["parts_to_delete"], "part")),
            *note_facts(plan["notes"]),
        ]
    )
