"""What all plots share: colours, users' text, and figures as bytes."""

import io
import warnings
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import TYPE_CHECKING, Any

from bknn_dask.errors import InputError
from bknn_dask.extras import require
from bknn_dask.spelling import spelled

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.legend import Legend

# Okabe and Ito's, which stay apart for colour-blind readers.
PALETTE = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00")
BLUE, RED = PALETTE[0], PALETTE[-1]
INK, GREY, POSTERIOR = "#222222", "#777777", "#7b68ae"


def colour(place: int) -> str:
    """Of the class at `place`."""
    return PALETTE[place] if place < len(PALETTE) else GREY


def printable(text: object, most: int | None = None) -> str:
    """`text` with what cannot be seen spelled out, in at most `most` characters."""
    spelled = "".join(each if each.isprintable() else ascii(each)[1:-1] for each in str(text))
    return spelled if most is None or len(spelled) <= most else spelled[: most - 1] + "…"


def literal(text: object, most: int = 32) -> str:
    """`text` as matplotlib must be given it: dollars would start a formula."""
    return printable(text, most).replace("$", r"\$")


def axes(ax: "Axes | None") -> "Axes":
    """`ax`, or else those of a new pyplot figure, without a box around them."""
    if ax is None:
        require("plot", "matplotlib")
        from matplotlib import pyplot

        ax = pyplot.subplots(layout="constrained")[1]
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def legend_above(ax: "Axes", *entries: Any) -> "Legend":
    """Outside the axes, where it can neither hide a point nor pass for one."""
    place: dict[str, Any] = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
    return ax.legend(*entries, ncols=3, frameon=False, handletextpad=0.4, columnspacing=1, **place)


def format_of(path: str) -> str:
    suffix = PurePosixPath(path).suffix.lower()
    if suffix not in (".png", ".svg"):
        raise InputError(f"{spelled('plot')} cannot be {path!r}: it should end in .png or .svg.")
    require("plot", "matplotlib")
    return suffix[1:]


def render(draw: Callable[["Axes"], object], kind: str, inches: tuple[float, float]) -> bytes:
    """One plot as a PNG or SVG file. It needs no display, and ignores the user's matplotlibrc."""
    from matplotlib import style
    from matplotlib.figure import Figure

    file = io.BytesIO()
    # Text stays text in an SVG, so the viewer's fonts supply the glyphs that matplotlib lacks.
    with style.context(["default", {"svg.fonttype": "none", "svg.hashsalt": "bknn"}]):
        figure = Figure(inches, dpi=150, layout="constrained")
        draw(figure.subplots())
        with warnings.catch_warnings():
            if kind == "svg":
                warnings.filterwarnings("ignore", "Glyph|Matplotlib currently does not support")
            figure.savefig(file, format=kind, metadata={"Date": None} if kind == "svg" else None)
    return file.getvalue()
