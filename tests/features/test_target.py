import datetime as dt
from decimal import Decimal

import numpy as np
import pyarrow as pa
import pytest
from pydantic import ValidationError

from bknn_dask import fit
from bknn_dask.features.target import Target
from tests.support import SETTINGS

LABELS = [
    pa.array(["no", "yes"]),
    pa.array(["007", "7"], pa.large_string()),
    pa.array([" a", "a"]),
    pa.array([False, True]),
    pa.array([2, 10], pa.int8()),
    pa.array([2**63, 2**63 + 1], pa.uint64()),
    pa.array([-1.0, 2.0]),
    pa.array([0.1, 0.2], pa.float32()),
    pa.array([Decimal("1.50"), Decimal("10.00")]),
    pa.array([dt.date(2023, 1, 1), dt.date(2024, 1, 1)]),
    pa.array([0, 10**6], pa.timestamp("ms", "UTC")),
]


@pytest.mark.parametrize("classes", LABELS, ids=lambda classes: str(classes.type))
def test_labels_come_back_in_their_own_type(classes):
    table = pa.table({"x": [0.0, 0.1, 0.2, 5.0, 5.1, 5.2], "y": classes.take([1, 1, 1, 0, 0, 0])})
    model = fit(table, "y", task="classification", prior={"concentration": 0.1}, **SETTINGS)
    model = type(model).from_bytes(model.to_bytes())
    assert model.target.classes.equals(classes)
    results = model.predict(table, labels="y")
    assert results["prediction"].equals(table["y"]) and results["label"].equals(table["y"])
    # As a text file would give them.
    written = table["y"].cast(pa.string())
    assert model.target.encode(written).tolist() == [1, 1, 1, 0, 0, 0]


@pytest.mark.parametrize(
    ("classes", "cells", "codes", "labels"),
    [
        (["a", "b"], ["b", "c", "", None], [1, -1, np.nan, np.nan], ["b", "c", None, None]),
        ([1, 2], [2.0, 3.0, 2.5, np.nan], [1, -1, -1, np.nan], [2, 3, None, None]),
        ([1, 2], ["1", "2.0", "two", "NA"], [0, 1, -1, np.nan], [1, 2, None, None]),
        ([0, 1], [True, False], [1, 0], [1, 0]),
        ([False, True], ["TRUE", "0", "maybe"], [1, 0, -1], [True, False, None]),
        (["1", "2"], [2, 3], [1, -1], ["2", "3"]),
    ],
)
def test_true_labels_that_are_missing_unseen_or_of_another_type(classes, cells, codes, labels):
    target = Target.of_classes("y", pa.array(classes))
    np.testing.assert_array_equal(target.encode(pa.array(cells)), codes)
    assert target.label_column(pa.array(cells), np.array(codes, float)).equals(
        pa.array(labels, target.label_type)
    )


def test_regression_labels():
    target = Target(name="y", task="regression")
    cells = pa.array(["1.5", "NA", "many", "inf"])
    assert target.label_column(cells, target.encode(cells)).to_pylist() == [1.5, None, None, None]
    assert (target.classes, target.class_names, target.label_type) == (None, (), pa.float64())


def test_whole_floats_name_their_classes_as_integers_do():
    assert Target.of_classes("y", pa.array([10.0, -0.0, 0.0, 2.0])).class_names == ("0", "2", "10")


@pytest.mark.parametrize(
    "change",
    [
        {"task": "regression"},
        {"class_names": []},
        {"class_names": ["2", "1"]},
        {"class_names": ["1", "01"]},
        {"class_names": ["1", "b"]},
        {"class_names": ["1", "300"]},
        {"class_names": [f"{n:04}" for n in range(1001)], "type_name": "string"},
        {"class_names": ["nan"], "type_name": "double"},
        *({"type_name": name} for name in ("null", "list<int8>", "nope", "timestamp", "binary")),
        *({"type_name": name} for name in ("decimal128", "decimal128(99, 2)", "decimal128[s]")),
        {"class_names": ["2024-01-01 00:00:00Z"], "type_name": "timestamp[s, tz=Mars]"},
        {"extra": 1},
    ],
    ids=range(18),
)
def test_inconsistent_or_oversized_descriptions_are_refused(change):
    valid = {"name": "y", "task": "classification", "class_names": ["1", "2"], "type_name": "int8"}
    Target(**valid)
    with pytest.raises(ValidationError):
        Target(**valid | change)
