import dask.dataframe as dd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from distributed import Client

from bknn_dask import InputError, fit, score_frame
from tests.support import SETTINGS, points


@pytest.fixture
def frame():
    rows = points(200).to_pandas().set_index("id")
    rows.loc[150, "a"] = np.nan
    return rows.assign(kind=rows["kind"].astype("category"), prediction=1)


def as_lists(frame):
    return pa.Table.from_pandas(frame, preserve_index=False).to_pydict()


def test_it_is_lazy_and_gives_what_predict_gives(model, frame, before_batch):
    options, calls = {"keep": ["kind", "prediction", "id"], "labels": "kind"}, []
    expected = model.predict(frame, **options)
    before_batch(calls.append)
    lazy = score_frame(dd.from_pandas(frame, npartitions=4), model, **options)
    assert calls == [] and lazy.npartitions == 4 and lazy.known_divisions
    found = lazy.compute(scheduler="threads")
    assert len(calls) == 4 and found.index.equals(frame.index)
    assert as_lists(found) == as_lists(expected)
    assert found["kind"].dtype == "category" and found["error"].count() == 1
    for partition in lazy.partitions:
        assert partition.compute(scheduler="sync").dtypes.equals(lazy.dtypes)


def test_the_result_can_be_written_and_read_back(frame, tmp_path):
    fit(points(300), "b", features=["a"], model=tmp_path / "m.bknn", **SETTINGS)
    lazy = score_frame(dd.from_pandas(frame, npartitions=3), tmp_path / "m.bknn", interval=0.5)
    lazy.to_parquet(tmp_path / "out", compute_kwargs={"scheduler": "sync"})
    assert pq.read_table(tmp_path / "out")["k_posterior"].null_count == 1
    found = pd.read_parquet(tmp_path / "out", dtype_backend="pyarrow").dropna(subset="prediction")
    assert len(found) == 199 and (found["lower"] < found["upper"]).all()


def test_it_runs_on_the_callers_client(own_cluster, model, frame):
    with Client(own_cluster.start(workers=1).address):
        lazy = score_frame(dd.from_pandas(frame, npartitions=5), model)
        assert lazy["k_mean"].sum().compute() == pytest.approx(model.predict(frame)["k_mean"].sum())
    assert len(own_cluster.events("scored")) == 5 and len(own_cluster.events("loaded")) == 1


def test_mistakes_are_refused_before_anything_runs(model, frame):
    lazy = dd.from_pandas(frame, npartitions=2)
    with pytest.raises(InputError, match="'b'"):
        score_frame(lazy.drop(columns="b"), model)
    with pytest.raises(InputError, match="Did you mean 'keep'"):
        score_frame(lazy, model, kep="a")
    with pytest.raises(InputError, match=r"model\.predict"):
        score_frame(frame, model)
