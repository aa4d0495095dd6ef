import datetime as dt
import errno
import io
import struct
from decimal import Decimal

import duckdb
import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bknn_dask import InputError, RunError, tables
from bknn_dask.features.preparation import prepare
from bknn_dask.settings.model import ModelSettings
from bknn_dask.tables import formats
from tests.tables.helpers import batches, kept, layouts, put, read, request, training

X = {"x": "number"}


def write(path, columns, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    pq.write_table(pa.table(columns), path, **options)
    return path


def test_row_groups_are_packed_into_partitions(tmp_path):
    path = write(tmp_path / "a.parquet", {"x": np.arange(105)}, row_group_size=10)
    (layout,) = layouts(path, request(X), 35)
    assert [(p.first_row, p.rows) for p in layout.partitions] == [
        (0, 30),
        (30, 30),
        (60, 30),
        (90, 15),
    ]
    assert read(path, X, 35)["x"] == list(range(105))


def test_one_huge_row_group_is_read_in_even_batches_and_bounded_memory(tmp_path):
    rows = 3_000_000
    x = np.random.default_rng(0).normal(size=rows)
    path = write(tmp_path / "a.parquet", {"x": x}, row_group_size=rows, use_dictionary=False)
    ((partition,),) = [layout.partitions for layout in layouts(path, request(X), 70_000)]
    before, peak, row = pa.total_allocated_bytes(), 0, 0
    for batch in tables.read_partition(partition, request(X), 70_000):
        peak = max(peak, pa.total_allocated_bytes() - before)
        assert (batch.first_row, len(batch.table)) == (row, min(70_000, rows - row))
        assert np.array_equal(batch.table["x"], x[row : row + 70_000])
        row += len(batch.table)
    assert row == rows
    assert peak < x.nbytes / 2


def test_many_tiny_files_stack_into_one_table(tmp_path):
    for number in range(300):
        x = pa.array([number], [pa.int16(), pa.float32(), pa.int64()][number % 3])
        write(tmp_path / f"{number:03}.parquet", {"x": x})
    assert read(tmp_path, X)["x"] == list(range(300))


def test_files_may_differ_in_column_order_case_and_type(tmp_path):
    write(tmp_path / "a.parquet", {"x": [1, 2], "z": [0.5, 1.5], "y": ["a", "b"]})
    write(
        tmp_path / "b.parquet",
        {"Y": pa.array(["a"]).dictionary_encode(), "Z": [Decimal("2.1")], "X": [3.5]},
    )
    put(tmp_path / "c.csv", "z,y,x\n7,b,8\n")
    expected = {"x": [1, 2, 3.5, 8], "z": [0.5, 1.5, 2.1, 7], "y": ["a", "b", "a", "b"]}
    assert read(tmp_path, {"x": "number", "z": "number", "y": "text"}) == expected
    assert training(tmp_path).to_pydict() == expected


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ({"xx": [1]}, r"z.parquet: There is no column 'x'. Did you mean 'xx'"),
        ({"x": [dt.date(2024, 1, 1)]}, r"z.parquet: Column 'x' holds date32.*needs numbers"),
        ({"X": [1], "x ": [2]}, "z.parquet: More than one column could be 'x'"),
    ],
)
def test_inspecting_checks_every_file(tmp_path, last, message):
    write(tmp_path / "a.parquet", {"x": [1]})
    write(tmp_path / "z.parquet", last)
    with pytest.raises(InputError, match=message):
        layouts(tmp_path, request(X))


def test_training_files_must_all_have_the_features(tmp_path):
    write(tmp_path / "a.parquet", {"x": [1], "y": [1]})
    write(tmp_path / "b.parquet", {"x": [2], "y": [1], "new": [1]})
    with pytest.raises(InputError, match=r"a\.parquet lacks .* 'new'.*`ignore`"):
        training(tmp_path)
    assert training(tmp_path, ignore=["new"]).to_pydict() == {
        "x": [1, 2],
        "y": [1, 1],
        "new": [None] * 2,
    }


def test_kept_columns_of_any_type_are_unchanged(tmp_path):
    table = pa.table(
        {
            "code": ["007", " 8 ", "", None],
            "id": [2**63 - 1, 1234567890123456789, None, 0],
            "money": pa.array(
                [Decimal("1.10"), None, Decimal("3"), Decimal("-1")], pa.decimal128(9, 2)
            ),
            "when": pa.array([1, 2, None, 4], pa.timestamp("ns", "Europe/Paris")),
            "nested": [{"a": [1, 2], "b": "x"}, None, {"a": [], "b": None}, {"a": None, "b": "z"}],
            "nested.a": [1, 2, 3, 4],
            "map": pa.array([[("k", 1)], None, [], [("j", None)]], pa.map_(pa.string(), pa.int8())),
            "level": pa.array(["a", "b", None, "a"]).dictionary_encode(),
            "blob": [b"\xff", b"", None, b"\0"],
            "uuid": pa.array([bytes(16), None, bytes(range(16)), bytes(16)], pa.uuid()),
        }
    )
    path = write(tmp_path / "a.parquet", table, row_group_size=3)
    for rows in 1, 2, 100:
        found = kept(path, table.column_names, rows)
        assert found.schema == pq.read_schema(path)
        assert found.drop_columns("when").to_pylist() == table.drop_columns("when").to_pylist()
        assert found["when"].equals(table["when"])


def test_kept_columns_get_one_type_that_changes_no_value(tmp_path):
    write(tmp_path / "a.parquet", {"n": pa.array([1], pa.int8()), "id": [7], "s": pa.nulls(1)})
    write(
        tmp_path / "b.parquet",
        {"n": [2**40], "id": ["007"], "s": pa.array(["a"]).dictionary_encode()},
    )
    assert kept(tmp_path, ["n", "id", "s"]).to_pydict() == {
        "n": [1, 2**40],
        "id": ["7", "007"],
        "s": [None, "a"],
    }


@pytest.mark.parametrize(
    ("other", "message"), [([[1]], "no type holds both"), ([0.5], "do not fit")]
)
def test_kept_columns_with_no_such_type_are_refused(tmp_path, other, message):
    write(tmp_path / "a.parquet", {"id": [1234567890123456789]})
    write(tmp_path / "b.parquet", {"id": other})
    with pytest.raises(InputError, match=message):
        kept(tmp_path, ["id"])


def test_hive_keys_are_ordinary_columns(tmp_path):
    root = tmp_path / "run=9"
    write(root / "year=2023/town=S%C3%A3o%20Paulo/code=007/0", {"x": [1.0, 2.0], "y": [0, 1]})
    write(root / "year=2024/town=__HIVE_DEFAULT_PARTITION__/code=12/0", {"x": [3.0], "y": [1]})
    keys = {
        "year": [2023, 2023, 2024],
        "town": ["São Paulo"] * 2 + [None],
        "code": ["007", "007", "12"],
    }
    assert kept(root, list(keys), 1).to_pydict() == keys
    assert read(root, {"Year": "number", "run": "number"}) == {"Year": keys["year"], "run": [9] * 3}
    assert training(root).to_pydict() == {"x": [1, 2, 3], "y": [0, 1, 1], **keys}
    assert training(root, "town", ["year"])["town"].to_pylist() == keys["town"]


def test_a_key_that_the_file_also_stores_is_read_from_the_file(tmp_path):
    write(tmp_path / "k=1/a.parquet", {"k": [1.5], "y": [0]})
    assert read(tmp_path, {"k": "number"}) == {"k": [1.5]}
    assert training(tmp_path).to_pydict() == {"k": [1.5], "y": [0]}


@pytest.mark.parametrize("name", [None, "customer"])
@pytest.mark.parametrize("form", ["parquet", "csv"])
def test_a_stored_index_is_no_default_feature(tmp_path, name, form):
    frame = pd.DataFrame(
        {"x": [1.0, 2, 4], "y": ["a", "b", "a"]}, index=pd.Index([7, 3, 5], name=name)
    )
    getattr(frame, f"to_{form}")(tmp_path / f"a.{form}")
    found, _ = prepare(training(tmp_path), "y", ModelSettings(), None)
    # Nothing in a CSV file tells a named index from any other column.
    assert found.encoding.names == (("customer", "x") if name and form == "csv" else ("x",))


def test_an_index_may_be_stored_in_some_training_files_only(tmp_path):
    frame = pd.DataFrame({"x": [1.0, 2, 4], "y": ["a", "b", "a"]})
    frame.to_parquet(tmp_path / "a.parquet")
    frame.iloc[[2, 0, 1]].to_parquet(tmp_path / "b.parquet")
    assert prepare(training(tmp_path), "y", ModelSettings(), None)[0].features.shape == (6, 1)


def test_pandas_categories_are_one_hot_even_if_they_are_numbers(tmp_path):
    frame = pd.DataFrame({"n": [3, 10, 3], "s": ["1", "2", "2"], "y": [0, 1, 1]}).astype("category")
    frame.to_parquet(tmp_path / "a.parquet")
    frame[:1].to_parquet(tmp_path / "b.parquet")
    for table in training(tmp_path), pa.Table.from_pandas(frame):
        found, _ = prepare(table, "y", ModelSettings(), None)
        assert [feature.levels for feature in found.encoding.features] == [("10", "3"), ("1", "2")]
        assert found.target.classes.to_pylist() == [0, 1]


def test_empty_files_are_passed_over(tmp_path):
    write(tmp_path / "a.parquet", {"x": [1.0], "y": [1]})
    write(tmp_path / "b.parquet", {"x": pa.array([], pa.float64())})
    pd.DataFrame().to_parquet(tmp_path / "c.parquet")
    put(tmp_path / "d.parquet", b"")
    assert read(tmp_path, X) == {"x": [1]}
    assert len(training(tmp_path)) == 1


@pytest.mark.parametrize("writer", ["pandas", "polars", "duckdb", "spark"])
def test_common_writers(tmp_path, writer):
    when = [dt.datetime(2024, 1, 2, 3), dt.datetime(9999, 12, 31)]
    table, path = pa.table({"x": [1.5, None], "s": ["é", "b"], "t": when}), tmp_path / "part"
    if writer == "pandas":
        table.to_pandas().to_parquet(path)
    elif writer == "polars":
        pl.from_arrow(table).write_parquet(path)
    elif writer == "duckdb":
        duckdb.from_arrow(table).write_parquet(str(path))
    else:
        pq.write_table(table, path, flavor="spark", store_schema=False, version="1.0")
    assert read(path, {"x": "number", "s": "text", "t": "date"}) == table.to_pydict()


def test_na_values_apply_to_the_models_columns_only(tmp_path):
    path = write(tmp_path / "a.parquet", {"x": [-999, 1], "y": ["a", "?"]})
    expected = {"x": [None, 1], "y": ["a", None]}
    assert read(path, {"x": "number", "y": "text"}, na_values="-999,?") == expected
    assert training(path, na_values="-999,?").to_pydict() == expected
    assert kept(path, ["x"], na_values="-999").to_pydict() == {"x": [-999, 1]}


@pytest.mark.parametrize("length", [2, 4, 11, 200, -1])
def test_a_truncated_file_is_named_as_such(tmp_path, length):
    path = write(tmp_path / "a.parquet", {"x": np.arange(100), "y": np.arange(100)})
    path.write_bytes(path.read_bytes()[:length])
    for attempt in lambda: read(path, X), lambda: training(path):
        with pytest.raises(InputError, match=r"a\.parquet: This Parquet file is truncated"):
            attempt()


@pytest.mark.parametrize("where", [slice(4, 60), slice(-200, -8)])
def test_damaged_pages_and_footers_are_input_errors(tmp_path, where):
    path = write(tmp_path / "a.parquet", {"x": np.arange(100)})
    data = bytearray(path.read_bytes())
    data[where] = b"\x15" + b"\xff" * (len(data[where]) - 1)
    path.write_bytes(data)
    with pytest.raises(InputError, match=r"a\.parquet is damaged"):
        read(path, X)


@pytest.mark.parametrize("trouble", [OSError(errno.EIO, "bad disk"), OSError("link down")])
def test_passing_trouble_is_not_blamed_on_the_file(tmp_path, monkeypatch, trouble):
    path = write(tmp_path / "a.parquet", {"x": np.random.default_rng(0).normal(size=200_000)})
    (layout,) = layouts(path, request(X), 10**6)

    class Flaky(io.FileIO):
        def read(self, size=-1):
            raise trouble

    monkeypatch.setattr(formats, "open_file", lambda url, **_: Flaky(url))
    with pytest.raises(OSError, match=trouble.args[-1]):
        list(tables.read_partition(layout.partitions[0], request(X), 10**6))


@pytest.mark.parametrize("rows", [5, 15])
def test_a_file_that_changed_since_inspection_is_noticed(tmp_path, rows):
    path = write(tmp_path / "a.parquet", {"x": np.arange(10)})
    (layout,) = layouts(path, request(X))
    write(path, {"x": np.arange(rows)})
    with pytest.raises(RunError, match=r"a\.parquet changed"):
        list(tables.read_partition(layout.partitions[0], request(X), 1000))


def test_batches_know_their_file_and_row(tmp_path):
    write(tmp_path / "sub/a.parquet", {"x": np.arange(5)})
    put(tmp_path / "b.csv", "x\n1\n\n2\n3\n")
    found = [(b.source_file, b.first_row, len(b.table)) for b in batches(tmp_path, request(X), 2)]
    assert found == [
        ("b.csv", 0, 2),
        ("b.csv", 2, 1),
        ("sub/a.parquet", 0, 2),
        ("sub/a.parquet", 2, 2),
        ("sub/a.parquet", 4, 1),
    ]


def write_int96(path, **columns):
    return write(path, columns, use_deprecated_int96_timestamps=True, store_schema=False)


@pytest.mark.parametrize("rows", [2, 1000])
def test_kept_int96_times_keep_their_nanoseconds_and_their_far_years(tmp_path, rows):
    fine = pa.array([0, None, 1_700_000_000_123_456_789, -1], pa.timestamp("ns"))
    far = pa.array([dt.datetime(9999, 12, 31), dt.datetime(1, 1, 1), None, dt.datetime(2020, 1, 1)])
    found = kept(write_int96(tmp_path / "a.parquet", fine=fine, far=far), ["far", "fine"], rows)
    assert found.equals(pa.table({"far": far, "fine": fine}))


def test_kept_int96_times_before_1970_are_right_as_older_arrow_wrote_them(tmp_path):
    hour, path = 3600 * 10**9, tmp_path / "a.parquet"
    times = pa.table({"born": pa.array([-hour, hour], pa.timestamp("ns"))})
    plain = {"compression": None, "use_dictionary": False, "store_schema": False}
    pq.write_table(times, path, use_deprecated_int96_timestamps=True, **plain)
    proper, older = struct.pack("<qi", 23 * hour, 2440587), struct.pack("<qi", -hour, 2440588)
    path.write_bytes(path.read_bytes().replace(proper, older))
    assert older in path.read_bytes()
    assert kept(path, ["born"], 1000).equals(times)


def test_int96_files_with_and_without_nanoseconds_share_a_column(tmp_path):
    for name, tick in ("a", 1000), ("b", 1001):
        write_int96(tmp_path / f"{name}.parquet", at=pa.array([tick], pa.timestamp("ns")))
    assert kept(tmp_path, ["at"])["at"].cast(pa.int64()).to_pylist() == [1000, 1001]


def test_an_int96_column_that_no_timestamp_holds_gets_a_note(tmp_path):
    path = tmp_path / "a.parquet"
    times = pa.array([dt.datetime(9999, 12, 31), dt.datetime(2020, 1, 1, 0, 0, 1)])
    pq.write_table(
        pa.table({"at": times}), path, use_deprecated_int96_timestamps=True, compression="none"
    )
    second, longer = (ticks.to_bytes(8, "little") for ticks in (10**9, 10**9 + 1))
    path.write_bytes(path.read_bytes().replace(second, longer))
    (layout,) = layouts(path, request(keep=["at"]))
    assert "'at' is kept to the microsecond only" in layout.notes[0]
    assert kept(path, ["at"])["at"].to_pylist() == times.to_pylist()
