"""Tables and quickly fitted models for the tests of evaluate, explain and report."""

import numpy as np
import pyarrow as pa

from bknn_dask import fit
from tests.support import SETTINGS

NORMAL = {"likelihood": "normal", "prior": {"mean": 0, "kappa": 0.1, "shape": 2, "scale": 0.5}}
MARKUP = [
    "<img src=x.png>",
    r"$\frac{$ &amp;",
    "_[red]{{7*7}}",
    "</svg><b>日本",
]
ESCAPE = "\x1b[31mred\n"


def rows(count, seed, classes=None):
    """Features on very different scales, and a `y` that is a number or one of `classes`."""
    random = np.random.default_rng(seed)
    a, b, noise = random.normal(size=(3, count))
    y = a + np.sin(2 * b) + 0.5 * noise
    if classes:
        edges = np.linspace(-1.5, 1.5, len(classes) + 1)[1:-1]
        y = [classes[place] for place in np.digitize(y, edges)]
    return pa.table({"a": a, "b": 100 * b, "y": y})


def fitted(train, target="y", **settings):
    numeric = pa.types.is_float64(train[target].type)
    prior = NORMAL if numeric else {"prior": {"concentration": 1}}
    return fit(train, target, **{**SETTINGS, **prior, **settings})


def matrix(table):
    return np.column_stack([table["a"], table["b"]])


def with_column(table, name, values):
    return table.set_column(table.column_names.index(name), name, pa.array(values))
