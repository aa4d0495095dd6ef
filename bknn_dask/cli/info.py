from collections.abc import Iterator
from typing import TYPE_CHECKING, Any

import click

from bknn_dask import storage
from bknn_dask.cli.facts import model_facts, run_facts, unscored_facts
from bknn_dask.cli.options import Command, json_flag
from bknn_dask.cli.terminal import counted, print_facts, print_json

if TYPE_CHECKING:
    from bknn_dask.output.manifest import Manifest


@click.command("info", cls=Command)
@click.argument("location", metavar="FILE_OR_DIR", type=click.Path(readable=False))
@json_flag
def command(location: str, as_json: bool) -> None:
    """Describe a model file or an output folder."""
    result, facts = _describe(location)
    if as_json:
        print_json(result)
    else:
        print_facts(facts)


def _describe(location: str) -> tuple[dict[str, Any], Iterator[tuple[str, str]]]:
    fs, path = storage.resolve(location)
    with storage.naming(location):
        is_folder = storage.info(fs, path)["type"] == "directory"
    if not is_folder:
        from bknn_dask.model.model import load

        described = load(location).describe()
        return described, model_facts(described)

    from bknn_dask.output.folder import OutputFolder

    folder = OutputFolder(location)
    complete, manifest = folder.complete, folder.manifest()
    result = {
        "output": str(folder),
        "format_version": manifest.format_version,
        "complete": complete,
        "rows": manifest.rows,
        "input_rows": manifest.input_rows,
        "unscored_rows": manifest.unscored,
        "reasons": [reason.model_dump() for reason in manifest.reasons],
        **manifest.findings.model_dump(exclude={"notes"}),
        "parts": len(manifest.parts),
        "input_files": len(manifest.files),
        "options": manifest.job.options,
        "model_checksum": manifest.job.model_checksum,
        "model": manifest.model,
        "runs": [run.model_dump() for run in manifest.runs],
    }
    return result, _folder_facts(result, manifest)


def _folder_facts(result: dict[str, Any], manifest: "Manifest") -> Iterator[tuple[str, str]]:
    yield "Output", result["output"]
    if result["complete"] and manifest.rows < result["input_rows"]:
        yield "State", "marked complete, but parts have since been removed or damaged"
    else:
        yield "State", "complete" if result["complete"] else "incomplete: run its job to finish it"
    yield "Rows", f"{manifest.rows:,} in {counted(result['parts'], 'part')}"
    yield from unscored_facts(manifest.unscored, manifest.reasons)
    if "k_posterior" not in manifest.result_columns:
        yield "Posteriors", "not in this folder, so a report cannot show them"
    yield from run_facts(manifest)
    yield from model_facts(manifest.model)
