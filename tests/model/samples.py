"""Small tables, and settings that leave nothing to learn."""

import numpy as np
import pyarrow as pa

GIVEN = {"hazard": 0.2, "outlier_prior": 0.01, "scaling": "standard"}
CLASSES = GIVEN | {"prior": {"concentration": 0.5}}
NUMBERS = GIVEN | {
    "likelihood": "normal",
    "prior": {"mean": 0, "kappa": 0.1, "shape": 2, "scale": 0.1},
}


def wavy(rows, seed=0, noise=0.1, features=2):
    """y depends smoothly on x0 and x1, and on no other feature."""
    random = np.random.default_rng(seed)
    x = random.uniform(-2, 2, (features, rows))
    y = np.sin(2 * x[0]) + x[1] ** 2 / 2 + noise * random.normal(size=rows)
    return pa.table({**{f"x{i}": column for i, column in enumerate(x)}, "y": y})


def with_labels(table, labels):
    return table.drop_columns("y").append_column("y", pa.array(labels))


def column(table, name):
    return np.array(table[name].to_pylist(), float)
