"""Made-up deliveries, on which the demo's user can try a monthly job."""

import os

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from bknn_dask import storage

_DEPOTS = {"north": 0.0, "harbour": 9.0, "centre": 4.0}
_IN_A_DAY = 12


def write_deliveries(folder: str) -> None:
    """Three months of history, then a usual month and one with far longer trips."""
    random = np.random.default_rng(0)
    tables = {
        "history": _draw(random, "2031-01", "2031-04"),
        "months/2031-04": _draw(random, "2031-04", "2031-05"),
        "2031-05": _draw(random, "2031-05", "2031-06", stretch=3),
    }
    for name, table in tables.items():
        sink = pa.BufferOutputStream()
        pq.write_table(table, sink)
        storage.write_bytes(os.path.join(folder, f"{name}.parquet"), sink.getvalue().to_pybytes())


def _draw(random: np.random.Generator, first: str, end: str, stretch: float = 1) -> pa.Table:
    days = np.arange(first, end, dtype="datetime64[D]")
    weather = random.normal(0, 4, len(days)).repeat(_IN_A_DAY)  # shared by a day's deliveries
    count = len(weather)
    km, hour = stretch * random.gamma(4, 2, count), random.uniform(7, 20, count)
    depots = random.integers(len(_DEPOTS), size=count)
    rush = 1 + 0.6 * np.exp(-((hour - 17) ** 2) / 2)
    minutes = 12 + 2.5 * km * rush + np.array(list(_DEPOTS.values()))[depots] + weather
    return pa.table(
        {
            "id": days[0].astype(int) * _IN_A_DAY + np.arange(count),
            "day": days.repeat(_IN_A_DAY),
            "depot": np.array(list(_DEPOTS))[depots],
            "km": km.round(1),
            "hour": hour.round(2),
            "estimate": (15 + 2.7 * km).round(1),
            "minutes": (minutes + random.normal(0, 3, count)).round(1),
        }
    )
