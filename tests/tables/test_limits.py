"""Past a limit, the real command refuses clearly, within 2 GB of address space."""

import gzip
import resource

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bknn_dask import fit, limits
from tests.support import SETTINGS, bknn_process
from tests.tables.helpers import put

ROWS = np.arange(300_000)


def parquet(**columns):
    return lambda path: pq.write_table(pa.table({"y": ROWS % 2, **columns}), path)


def wide(columns):
    header = "y," + ",".join(f"x{n}" for n in range(columns))
    return lambda path: put(path, header + ("\n1" + ",1" * columns) * 2)


def words(count):
    return pa.array(ROWS % count).cast(pa.string()).dictionary_encode()


def levelled(columns):
    return parquet(**{f"x{n}": words(999 - n) for n in range(columns)})


def many_levels(path):
    codes = np.arange(limits.MAX_LEVELS + 1)
    pq.write_table(pa.table({"y": codes % 2, "x": codes}), path)


def unpacks_to_4_gb(start):
    return lambda path: put(path, gzip.compress(start) + gzip.compress(b"a" * 2**22) * 2**10)


CASES = {
    "classes": (parquet(x=ROWS / 2, y=words(100_000)), "100,000 classes, and the limit is 1,000"),
    "levels": (many_levels, "1,000,001 levels, and the limit is 1,000,000", "--categorical", "x"),
    "one-hot levels": (parquet(x=words(50_000)), "too many: 'x' has 50,000", "--metric", "cosine"),
    "one-hot width": (levelled(11), "a column for each level", "--metric", "mahalanobis"),
    "one-hot size": (levelled(8), "a column for each level", "--metric", "cosine"),
    "features": (wide(50_000), "limit on features is 10,000"),
    "columns": (wide(1_000_000), "more than 100,000 columns"),
    "header": (unpacks_to_4_gb(b""), "Line 1 is longer than the limit of 16 MiB"),
    "line": (unpacks_to_4_gb(b'x,y\n1,a\n2,"\n'), "Line 3 is longer than the limit of 16 MiB"),
}


def cap_memory():
    resource.setrlimit(resource.RLIMIT_AS, (2 * 10**9, 2 * 10**9))


@pytest.mark.parametrize("case", CASES)
def test_past_a_limit(tmp_path, case):
    write, message, *options = CASES[case]
    write(tmp_path / "train")
    arguments = "fit", tmp_path / "train", "--target", "y", "--model", tmp_path / "model"
    result = bknn_process(*arguments, *options, preexec_fn=cap_memory)
    assert result.returncode == 2, result.stderr
    assert message in " ".join(result.stderr.split())
    assert "Traceback" not in result.stderr


def test_an_embedding_as_wide_as_the_limit_is_a_feature():
    vectors = np.random.default_rng(0).normal(size=(20, limits.MAX_FEATURES))
    table = {"vector": vectors, "y": np.arange(20) % 2}
    model = fit(table, "y", prior={"concentration": 1}, **SETTINGS)
    assert model.encoding.width == limits.MAX_FEATURES
    assert model.predict(table)["nearest_distance"].to_pylist() == [0] * 20
