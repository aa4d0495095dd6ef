"""Printing results. Names from users' files stay text, and credentials stay out."""

import json
import unicodedata
from collections.abc import Iterable
from typing import Any

import click

from bknn_dask.storage import redact

Facts = Iterable[tuple[str, str]]
_DIRECTION_MARKS = frozenset(map(chr, [*range(0x202A, 0x202F), *range(0x2066, 0x206A)]))


def plain(text: str) -> str:
    """`text` with everything that a terminal would obey, but for line breaks, spelled out."""

    def spelled(character: str) -> str:
        obeyed = unicodedata.category(character) in ("Cc", "Cs") or character in _DIRECTION_MARKS
        return ascii(character)[1:-1] if obeyed and character != "\n" else character

    return "".join(map(spelled, redact(text)))


def tabulate(facts: Facts) -> str:
    """Labels and values in two columns, one fact a line."""
    rows = [(plain(label), plain(value).replace("\n", r"\n")) for label, value in facts]
    width = max((len(label) for label, _ in rows), default=0)
    return "\n".join(f"{label:<{width}}  {value}" for label, value in rows)


def print_facts(facts: Facts) -> None:
    click.echo(tabulate(facts))


def print_json(value: Any) -> None:
    click.echo(json.dumps(value, indent=2))


def counted(number: int, noun: str) -> str:
    return f"{number:,} {noun}{'' if number == 1 else 's'}"
