"""Five readers open the output folder by its path."""

import dask.dataframe as dd
import duckdb
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bknn_dask import score
from bknn_dask.job.plan import most_task_rows
from bknn_dask.output.folder import OutputFolder
from bknn_dask.output.lease import Lease
from tests.support import points, small_model, write

READERS = {
    "pyarrow": pq.read_table,
    "pandas": lambda path: pa.Table.from_pandas(pd.read_parquet(path)),
    "dask": lambda path: pa.Table.from_pandas(dd.read_parquet(path).compute(scheduler="sync")),
    "polars": lambda path: pl.read_parquet(path).to_arrow(),
    "duckdb": lambda path: pa.table(duckdb.connect().read_parquet(path).arrow()),
}


@pytest.fixture(scope="module")
def scored(model, tmp_path_factory):
    folder = tmp_path_factory.mktemp("readers")
    table = points(90).set_column(1, "a", pa.array([None] + [0.5] * 89))
    score(write(folder / "in.parquet", table), model, folder / "out", keep="id", partition_rows=40)
    return folder / "out", model.predict(table, keep="id")


@pytest.mark.parametrize("reader", READERS)
def test_the_folder_is_read_by_its_path(scored, reader):
    output, expected = scored
    table = READERS[reader](str(output)).sort_by("id")
    for name in ("id", "prediction", "proba_up", "k_posterior", "error"):
        assert table[name].to_pylist() == expected[name].to_pylist()


@pytest.mark.parametrize("reader", READERS)
def test_a_lease_does_not_get_in_the_way(scored, reader):
    lease = Lease(OutputFolder(scored[0]), 60)
    lease.acquire()
    try:
        assert len(READERS[reader](str(scored[0]))) == 90
    finally:
        lease.release()


@pytest.mark.parametrize("reader", READERS)
def test_a_folder_without_rows(model, tmp_path, output, reader):
    score(write(tmp_path / "none.parquet", points(0)), model, output)
    table = READERS[reader](str(output))
    assert len(table) == 0 and "k_posterior" in table.column_names


def test_the_posterior_is_a_plain_list_far_below_its_limit(scored):
    posterior = pq.read_table(scored[0]).schema.field("k_posterior").type
    assert pa.types.is_list(posterior) and posterior.value_type == pa.float32()
    wide = small_model(max_neighbors=300)
    assert most_task_rows(wide, 10**9) * (wide.m + 1) <= 2**31 / 16
