"""Spark ML's vector column is the list feature that its dense form is."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bknn_dask import InputError, fit, score
from tests.model.samples import CLASSES
from tests.support import write

STORED = pa.struct(
    [
        pa.field("type", pa.int8(), nullable=False),
        pa.field("size", pa.int32()),
        pa.field("indices", pa.list_(pa.field("element", pa.int32(), nullable=False))),
        pa.field("values", pa.list_(pa.field("element", pa.float64(), nullable=False))),
    ]
)
RANDOM = np.random.default_rng(0)
MATRIX = np.where(RANDOM.random((40, 4)) < 0.4, RANDOM.normal(size=(40, 4)), 0)
LABELS = (MATRIX.sum(axis=1) > 0) * 1.0
MODEL = fit({"features": MATRIX, "label": LABELS}, "label", **CLASSES)


def sparse(size, indices, values):
    return {"type": 0, "size": size, "indices": indices, "values": values}


def table(share_sparse):
    vectors = [
        sparse(4, np.flatnonzero(row), row[row != 0])
        if number % 10 < 10 * share_sparse
        else {"type": 1, "values": row}
        for number, row in enumerate(MATRIX)
    ]
    return pa.table({"features": pa.array(vectors, STORED), "label": LABELS})


@pytest.mark.parametrize("share_sparse", [0, 0.5, 1])
def test_dense_sparse_or_both_from_any_reader(share_sparse, tmp_path):
    path = write(tmp_path / "t.parquet", table(share_sparse))
    for train in path, pd.read_parquet(path), pl.read_parquet(path):
        assert fit(train, "label", **CLASSES).checksum == MODEL.checksum
    assert MODEL.predict(table(share_sparse)[3:]).equals(MODEL.predict({"features": MATRIX[3:]}))


def test_files_of_vectors_and_of_lists_are_scored_together(tmp_path):
    write(tmp_path / "in/a.parquet", table(0.5))
    write(tmp_path / "in/b.parquet", pa.table({"features": list(MATRIX)}))
    score(tmp_path / "in", MODEL, tmp_path / "out", cores=1)
    expected = MODEL.predict({"features": MATRIX})["proba_1"].to_pylist()
    assert pq.read_table(tmp_path / "out")["proba_1"].to_pylist() == expected * 2


def test_a_faulty_vector_is_its_rows_error():
    faulty = [
        sparse(2**31 - 1, [0], [1]),
        sparse(4, [4], [1]),
        sparse(4, [-1], [1]),
        sparse(4, [0, 1], [1]),
        sparse(None, [], []),
        {"type": 1, "values": [1]},
    ]
    cells = pa.array([*faulty, None, sparse(4, [], [])], STORED)
    assert MODEL.predict({"features": cells})["error"].to_pylist() == [
        *["'features' is not a list of 4 numbers"] * 6,
        "'features' is missing",
        None,
    ]


def test_a_hashed_vector_is_refused_before_it_is_dense():
    cells = pa.array([sparse(2**30, [7], [1])] * 2, STORED)
    with pytest.raises(InputError, match="lists of 1,073,741,824 numbers"):
        fit({"features": cells, "label": [0, 1]}, "label")
