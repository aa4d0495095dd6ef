"""What release 0.1 stored keeps opening, and gives the numbers that it gave."""

import json
import os
import pickle
import shutil
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from bknn_dask import Density, InputError, fit, load, score
from bknn_dask.learning.plan import Plan
from bknn_dask.output.folder import MANIFEST, OutputFolder
from bknn_dask.output.footer import FOOTER_KEY
from tests.output.test_folder import edit_manifest
from tests.support import parts

STORED = Path(__file__).parent / "stored/0.1"
FACTS = json.loads((STORED / "facts.json").read_text())
QUERIES = pq.read_table(STORED / "in/first.parquet")


def assert_same_results(found, expected):
    assert found.schema.types == pa.schema(expected.schema).types
    assert found.column_names == expected.column_names
    for name in expected.column_names:
        ours, theirs = found[name].to_pylist(), expected[name].to_pylist()
        if pa.types.is_floating(expected[name].type) or name == "k_posterior":
            np.testing.assert_allclose(ours, theirs, rtol=1e-6, atol=1e-9, err_msg=name)
        else:
            assert ours == theirs, name


def assert_predicts_as_it_did(model, name):
    found = model.predict(QUERIES, labels=FACTS["models"][name]["target"])
    assert_same_results(found, pq.read_table(STORED / f"{name}.parquet"))


def unpickled(name):
    return pickle.loads((STORED / f"{name}.pickle").read_bytes())


@pytest.mark.parametrize("name", FACTS["models"])
def test_a_model_opens_and_can_be_saved_again(name, tmp_path):
    load(STORED / f"{name}.bknn").save(tmp_path / "again.bknn")
    for model in load(STORED / f"{name}.bknn"), load(tmp_path / "again.bknn"):
        assert_predicts_as_it_did(model, name)
        described, now = FACTS["models"][name]["described"], model.describe()
        assert [key for key in described if now[key] != described[key]] in ([], ["format_version"])


@pytest.mark.parametrize("name", [name for name in FACTS["models"] if name.startswith("given")])
def test_the_same_given_settings_give_the_same_numbers(name):
    made = FACTS["models"][name]
    model = fit(STORED / "train.parquet", made["target"], **made["settings"])
    assert model.rows.tolist() == load(STORED / f"{name}.bknn").rows.tolist()
    assert_predicts_as_it_did(model, name)


def test_a_pickled_model_and_density():
    assert_predicts_as_it_did(unpickled("model"), "learned-numbers")
    assert unpickled("density") == Density(np.multiply, [-1.0, 0.5], None, range(4), True)


def test_pickled_estimators_predict_and_can_be_fitted_again():
    from sklearn.base import clone

    x = np.column_stack([QUERIES["b"], QUERIES["member"]])
    classifier, regressor = unpickled("classifier"), unpickled("regressor")
    np.testing.assert_allclose(classifier.predict_proba(x), FACTS["classifier"], rtol=1e-6)
    np.testing.assert_allclose(regressor.predict(x), FACTS["regressor"], rtol=1e-6)
    assert clone(regressor).fit(x, x[:, 0]).model_.settings.hazard == 0.3


@pytest.fixture
def elsewhere(tmp_path, monkeypatch):
    """The samples on another machine, with one more input file."""
    monkeypatch.chdir(shutil.copytree(STORED, tmp_path / "moved"))
    shutil.copy("in/first.parquet", "in/second.parquet")
    os.utime("in/first.parquet", (1_700_000_000, 1_700_000_000))


@pytest.mark.parametrize("name", FACTS["jobs"])
def test_a_folder_takes_new_files_and_keeps_its_rows(name, elsewhere, monkeypatch):
    monkeypatch.setattr(Plan, "learn", lambda *_: pytest.fail("the model was learned again"))
    before = parts(Path(name))
    summary = score("in", output=name, keep=["id"], cores=1, **FACTS["jobs"][name])
    assert (summary.rows, summary.new_rows) == (24, 12)
    assert before.items() <= parts(Path(name)).items()
    rows = pq.read_table(name).sort_by([("source_file", "ascending")]).drop_columns("source_file")
    assert_same_results(rows[12:], rows[:12])
    assert score("in", output=name, keep=["id"], cores=1, **FACTS["jobs"][name]).up_to_date


def test_a_folder_with_a_record_of_over_100_mb_takes_new_files(elsewhere):
    folder, job = Path("with-model"), FACTS["jobs"]["with-model"]
    # Files of earlier nights, with long URLs in place of great numbers.
    gone = {"url": "/gone/" + "x" * 10**5, "stamp": "0:0", "rows": 0, "published": True}
    files = json.loads(pq.read_metadata(folder / MANIFEST).metadata[FOOTER_KEY])["files"]
    edit_manifest(folder, files=files | {f"night-{number}": gone for number in range(1010)})
    summary = score("in", output=folder, keep=["id"], cores=1, **job)
    assert (summary.new_rows, summary.files["removed"]) == (12, 1010)
    assert pq.read_metadata(folder / MANIFEST).serialized_size > 101e6  # within Arrow's limits
    assert OutputFolder(folder).manifest().rows == 24


@pytest.mark.parametrize(
    "change", [{"hazard": 0.2}, {"hazard": None}, {"max_neighbors": 5}, {"scaling": "standard"}]
)
def test_a_folder_refuses_changed_options(elsewhere, change):
    job = FACTS["jobs"]["with-train-classes"] | change
    with pytest.raises(InputError, match="different job"):
        score("in", output="with-train-classes", keep=["id"], cores=1, **job)


def test_a_folder_knows_its_model_when_that_is_fitted_again_from_its_options(elsewhere):
    settings = load("learned-classes.bknn").settings.model_dump(exclude_defaults=True)
    again = fit("train.parquet", "kind", **settings)
    assert score("in", again, "with-model", keep=["id"], cores=1).new_rows == 12
    assert score("in", "learned-classes.bknn", "with-model", keep=["id"], cores=1).up_to_date


def test_a_folder_refuses_a_changed_training_table(elsewhere):
    train = pq.read_table("train.parquet").to_pydict()
    train["y"][7] += 0.001
    pq.write_table(pa.table(train), "train.parquet")
    with pytest.raises(InputError, match="different job"):
        score("in", output="with-train", keep=["id"], cores=1, **FACTS["jobs"]["with-train"])
