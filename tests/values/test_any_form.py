"""One random table in several forms: fit on any, score any other, and get the same results."""

from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bknn_dask import fit, score
from tests.model.samples import CLASSES

ROWS = 60
FIGURES = ["k_mean", "nearest_distance", "log_predictive"]


def random_table(random):
    """In the plainest types, with holes."""

    def column(values):
        return pa.array(random.choice(values, ROWS), mask=random.random(ROWS) < 0.05)

    days = np.datetime64("2024-02-27", "us") + np.arange(4) * np.timedelta64(1, "D")
    classes = [[3, 20, 100], [False, True], ["no", "yes"], [2**60, 2**60 + 1]][random.integers(4)]
    return pa.table(
        {
            "amount": column(np.arange(-2000, 2000) / 8),
            "count": column(np.arange(50)),
            "zone": column([1, 2, 10]),
            "rate": column([0.1, 0.25, 3]),
            "flag": column([False, True]),
            "member": column([False, True]),
            "batch": column(days),
            "day": column(days),
            "town": column(["Ely", "Köln", "New York"]),
            "id": 1234567890123456789 + np.arange(ROWS),
            "y": column(classes),
        }
    )


def retyped(table, random):
    """The same values in other types, with -999 for some holes."""
    moments = [pa.timestamp("ns"), pa.timestamp("ms", "Asia/Tokyo"), pa.date32(), pa.string()]
    choices = {
        "amount": [pa.float32(), pa.decimal128(10, 3), pa.string()],
        "count": [pa.int16(), pa.float32(), pa.string()],
        "zone": [pa.int16(), pa.float64(), pa.decimal128(25, 2), pa.string()],
        "rate": [pa.float32(), pa.decimal128(5, 2), pa.string()],
        "flag": [pa.int8(), pa.float64(), pa.string()],
        "member": [pa.string()],
        "batch": moments,
        "day": moments,
        "town": [pa.large_string(), pa.binary(), pa.dictionary(pa.int8(), pa.string())],
    }
    columns = {name: table[name] for name in random.permutation(table.column_names)}
    for name in "amount", "count", "zone":
        columns[name] = columns[name].fill_null(-999)
    for name, types in choices.items():
        columns[name] = columns[name].cast(types[random.integers(len(types))])
    return pa.table(columns)


def forms(table, random, folder):
    folder.mkdir()
    # As pandas does by default: whole numbers with holes are floats, and booleans are objects.
    frame = table.to_pandas().assign(y=pd.array(table["y"].to_pylist()))
    frame.to_csv(folder / "pandas.csv", index=False)
    pl.from_arrow(table).write_csv(folder / "polars.csv")
    frame.assign(rate=frame["rate"].map(lambda rate: Decimal(f"{rate:.2f}"))).to_parquet(
        folder / "pandas.parquet"
    )
    for name in "one", "other":
        pq.write_table(retyped(table, random), folder / f"{name}.parquet")
    return sorted(folder.iterdir()), [frame, pl.from_arrow(retyped(table, random))]


@pytest.mark.parametrize("seed", range(6))
def test_the_form_changes_no_result(seed, tmp_path):
    random = np.random.default_rng(seed)
    table = random_table(random)
    train, queries = table[:40], table[40:]
    settings = CLASSES | {
        "missing": ["learn", "impute", "skip"][seed % 3],
        "features": table.column_names[:-2],
        "categorical": ["zone", "rate", "flag", "batch"],
    }
    asked = {"labels": "y", "keep": ["id"]}
    expected = fit(train, "y", **settings).predict(queries, **asked)
    assert expected["log_predictive"].null_count < len(queries)

    def check(found, about):
        found = pa.table(
            {
                name: pa.array(found[name], from_pandas=True)
                for name in [*FIGURES, "prediction", "label", "id"]
            }
        )
        for name in "prediction", "label":
            assert found[name].to_pylist() == expected[name].to_pylist(), (about, name)
        assert list(map(int, found["id"].to_pylist())) == queries["id"].to_pylist(), about
        for name in FIGURES:
            np.testing.assert_allclose(found[name], expected[name], 1e-9, err_msg=str(about))

    files, frames = forms(queries, random, tmp_path / "queries")
    training_files, training_frames = forms(train, random, tmp_path / "train")
    for number, form in enumerate([*training_files, *training_frames]):
        model = fit(form, "y", na_values=-999, **settings)
        for frame in frames:
            check(model.predict(frame, **asked), (number, type(frame)))
        if number in (seed, 6 - seed):  # a job takes far longer than the rest
            score(
                files, model, output := tmp_path / f"out-{number}", cores=1, max_unscored=1, **asked
            )
            rows = pq.read_table(output).sort_by(
                [("source_file", "ascending"), ("source_row", "ascending")]
            )
            for place, file in enumerate(files):
                check(rows.slice(place * len(queries), len(queries)), (number, file.name))
