"""Flags, derived from the declarations of the settings."""

from collections.abc import Callable
from itertools import groupby
from typing import Any, Literal, TypeVar, get_args, get_origin

import click
from pydantic.fields import FieldInfo

from bknn_dask.cli.startup import skip_pandas
from bknn_dask.settings.base import Settings, bare_type
from bknn_dask.settings.job import ColumnSettings, ExecutionSettings
from bknn_dask.settings.model import ModelSettings
from bknn_dask.settings.tables import TableSettings
from bknn_dask.spelling import flag

Function = TypeVar("Function", bound=Callable[..., Any])

GENERAL = "Options"
SECTIONS: dict[type[Settings], str] = {
    ColumnSettings: "Output options",
    ExecutionSettings: "Execution options",
    ModelSettings: "Model options",
    TableSettings: "Reading options",
}
"""The groups of settings that have a heading of their own in the help."""

_METAVARS = {
    int: "N",
    float: "X",
    "model": "FILE",
    "train": "FILE",
    "output": "DIR",
    "target": "COLUMN",
    "labels": "COLUMN",
    "holdout_by": "COLUMN",
    "scheduler": "ADDRESS",
}

json_flag = click.option(
    "--json", "as_json", is_flag=True, help="Print the result as JSON on standard output."
)


class Flag(click.Option):
    """One setting. It passes on the text as given, or None, and the setting's group checks it."""

    def __init__(self, declarations: list[str], section: str, **attributes: Any) -> None:
        super().__init__(declarations, **attributes)
        self.section = section


class Command(click.Command):
    """A command whose help lists flags under the names of their groups."""

    def invoke(self, ctx: click.Context) -> Any:
        skip_pandas()  # here, and not as the program starts, since `--help` needs no pyarrow
        return super().invoke(ctx)

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        options = [each for each in self.get_params(ctx) if isinstance(each, click.Option)]
        sections = [getattr(each, "section", GENERAL) for each in options]
        ordered = sorted(zip(sections, options, strict=True), key=lambda p: sections.index(p[0]))
        for section, members in groupby(ordered, lambda pair: pair[0]):
            with formatter.section(section):
                formatter.write_dl(list(filter(None, (o.get_help_record(ctx) for _, o in members))))


def flags(*groups: type[Settings]) -> Callable[[Function], Function]:
    """Give a command a flag for each setting in `groups`, but for the positional `inputs`."""

    def decorate(function: Function) -> Function:
        for group in reversed(groups):
            section = SECTIONS.get(group, GENERAL)
            for name, field in reversed(group.model_fields.items()):
                if name != "inputs":
                    attributes = _attributes(name, field)
                    function = click.option(flag(name), cls=Flag, section=section, **attributes)(
                        function
                    )
        return function

    return decorate


def _attributes(name: str, field: FieldInfo) -> dict[str, Any]:
    bare = bare_type(field.annotation)
    outer = get_origin(bare) or bare
    text = field.description or ""
    if not field.is_required() and field.default not in (None, (), {}) and outer is not bool:
        text += f" Default: {field.default}."
    attributes: dict[str, Any] = {"help": text, "required": field.is_required()}
    if outer is bool:
        return attributes | {"is_flag": True, "callback": lambda ctx, flag, on: on or None}
    if outer is Literal:
        choices = get_args(bare)
        if len("".join(choices)) > 30:
            attributes |= {"metavar": "NAME", "help": f"{text} One of {', '.join(choices)}."}
        return attributes | {"type": click.Choice(choices)}
    if outer is dict:
        return attributes | {
            "help": f"{text} Repeatable.",
            "metavar": "NAME=X",
            "multiple": True,
            "callback": lambda ctx, flag, pairs: pairs or None,
        }
    if outer is tuple:
        return attributes | {
            "metavar": "A,B",
            "multiple": True,
            "callback": lambda ctx, flag, lists: ",".join(lists) if lists else None,
        }
    metavar = _METAVARS.get(name) or _METAVARS.get(outer, "TEXT")
    is_path = metavar in ("FILE", "DIR")
    return attributes | {"metavar": metavar, "type": click.Path(readable=False) if is_path else str}
