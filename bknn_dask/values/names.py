"""Finding a column by name, despite letter case and stray spaces."""

import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence

from bknn_dask.errors import InputError, suggestion


def loose_name(name: str) -> str:
    """What is left of a name when case, spacing and the spelling of accents do not count."""
    return unicodedata.normalize("NFC", " ".join(name.split())).casefold()


def shown(value: object) -> str:
    """A name or a cell as a message quotes it: escaped, and cut short if long."""
    text = str(value)
    return repr(text if len(text) <= 60 else text[:57] + "...")


def listed(values: Sequence[object], most: int = 8) -> str:
    """The first few of `values`, quoted, and how many follow."""
    rest = f" and {len(values) - most:,} more" if len(values) > most else ""
    return ", ".join(map(shown, values[:most])) + rest


def locate(names: Sequence[str], wanted: Iterable[str]) -> dict[str, int]:
    """The position in `names` of each wanted name: an exact match, or else the only loose one."""
    wanted = list(wanted)
    exact = {name: position for position, name in enumerate(names)}
    if len(exact) == len(names) and all(name in exact for name in wanted):
        return {name: exact[name] for name in wanted}

    alike = defaultdict(list)
    for position, name in enumerate(names):
        alike[loose_name(name)].append(position)
    # `x` must not stand in for a missing `X` when both are wanted.
    taken = set(wanted)
    found, absent = {}, []
    for name in wanted:
        loose = alike[loose_name(name)]
        fits = [i for i in loose if names[i] == name] or [i for i in loose if names[i] not in taken]
        if len(fits) > 1:
            raise InputError(
                f"More than one column could be {shown(name)}: "
                f"{listed([names[i] for i in fits])}. Rename one."
            )
        if fits:
            found[name] = fits[0]
        else:
            absent.append(name)
    if absent:
        hint = suggestion(absent[0], (name for name in names[:1000] if len(name) < 200))
        raise InputError(
            f"There is no column {listed(absent)}.{hint} The columns are {listed(names, 12)}."
        )
    return found


def find_column(names: Sequence[str], name: str) -> str:
    """The one of `names` that `name` stands for."""
    return names[locate(names, [name])[name]]
