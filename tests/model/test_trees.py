"""The trees as plain arrays, against LightGBM's own predictions."""

import os
import pickle
import subprocess
import sys
from dataclasses import fields, replace

import lightgbm
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bknn_dask.learning.tree_arrays import Forest, Input, to_arrays

PLAIN = [Input(column, np.empty(0)) for column in range(5)]


def table(rows, seed):
    """Make three columns of numbers and two of levels, with missing values in three."""
    random = np.random.default_rng(seed)
    x = random.normal(size=(rows, 5))
    x[:, 3], x[:, 4] = random.integers(200, size=rows), random.integers(6, size=rows)
    y = x[:, 0] * x[:, 2] + np.sin(x[:, 3]) + x[:, 4] % 2 + np.abs(x[:, 1])
    missing = random.random(x.shape) < [0.1, 0.2, 0, 0.05, 0]
    x[missing] = np.nan
    return x, y + 3 * missing[:, 0] - 2 * missing[:, 1]


def boosted(classes, rounds=25, **others):
    x, y = table(4000, 0)
    goal = {"objective": "l2"}
    if classes:
        y = np.digitize(y, np.quantile(y, np.linspace(0, 1, classes + 1)[1:-1]))
        goal = {"objective": "multiclass", "num_class": classes}
    goal = {"objective": "binary"} if classes == 2 else goal
    options = goal | {"verbosity": -1, "num_threads": 1, "max_bin": 254, "min_data_per_group": 5}
    return lightgbm.train(
        options | others, lightgbm.Dataset(x, y, categorical_feature=[3, 4]), rounds
    )


def as_arrays(model):
    return to_arrays(
        [Forest.parsed(model.model_to_string())], PLAIN, np.zeros(model.num_model_per_iteration())
    )


@pytest.mark.parametrize("classes", [0, 2, 4])
def test_the_replay_is_lightgbms_prediction(classes):
    model, (queries, _) = boosted(classes), table(2500, 1)
    trees = as_arrays(model)
    assert trees.is_valid(5, len(trees.origin))
    queries[:50, 2:] = np.nan  # also where training had none missing
    queries[50:100, 3:] = -1  # unseen levels
    thresholds = trees.edges[: trees.edge_starts[1]]
    queries[100 : 100 + len(thresholds), 0] = thresholds
    expected = model.predict(queries, raw_score=True).reshape(len(queries), -1)
    np.testing.assert_allclose(trees.at(queries), expected, rtol=0, atol=1e-12)
    np.testing.assert_array_equal(trees.at(queries[1030:1033]), trees.at(queries)[1030:1033])


@pytest.mark.parametrize("leaves", [2, 3, 32, 33, 256])
def test_trees_of_any_size(leaves):
    model, (queries, _) = boosted(0, 9, num_leaves=leaves, min_data_in_leaf=2), table(513, 1)
    trees = as_arrays(model)
    assert np.diff(trees.split_starts).max() == leaves - 1
    np.testing.assert_allclose(trees.at(queries)[:, 0], model.predict(queries), rtol=0, atol=1e-12)


@pytest.mark.parametrize("classes", [0, 4])
@pytest.mark.parametrize("leaves", [2, 4, 31, 200])
def test_a_rows_score_has_the_same_bits_whatever_rows_are_beside_it(classes, leaves):
    model, (queries, _) = boosted(classes, num_leaves=leaves, min_data_in_leaf=2), table(3000, 1)
    trees, order = as_arrays(model), np.lexsort(np.floor(queries.T))
    scores = trees.at(queries)
    np.testing.assert_array_equal(trees.at(queries[order]), scores[order])
    np.testing.assert_array_equal([trees.at(row[None])[0] for row in queries[:40]], scores[:40])
    expected = model.predict(queries, raw_score=True).reshape(len(queries), -1)
    np.testing.assert_allclose(scores, expected, rtol=0, atol=1e-12)


@pytest.mark.parametrize("unit", [0, 1e-200, 1e60])
def test_leaves_of_any_scale_keep_their_digits(unit):
    trees, (queries, _) = as_arrays(boosted(0)), table(100, 1)
    scaled = replace(trees, leaves=trees.leaves * unit).at(queries)
    np.testing.assert_allclose(scaled, trees.at(queries) * unit, rtol=0, atol=1e-12 * unit)


def test_a_processor_with_no_vector_extensions_gives_the_same_scores(tmp_path):
    trees, (queries, _) = as_arrays(boosted(4)), table(700, 1)
    (tmp_path / "case").write_bytes(pickle.dumps((trees, queries)))
    script = "import numpy as np; t, x = np.load('case', allow_pickle=True); np.save('at', t.at(x))"
    generic = os.environ | {"NUMBA_CPU_NAME": "generic"}
    subprocess.run([sys.executable, "-c", script], cwd=tmp_path, env=generic, check=True)
    np.testing.assert_array_equal(np.load(tmp_path / "at.npy"), trees.at(queries))


def test_a_model_with_no_split_is_its_constant():
    data = lightgbm.Dataset(np.ones((30, 5)), np.full(30, 2.5), params={"verbosity": -1})
    trees = as_arrays(lightgbm.train({"verbosity": -1, "feature_pre_filter": False}, data, 3))
    assert trees.is_valid(5, 1)
    assert trees.at(np.zeros((2, 5))).tolist() == [[2.5], [2.5]]


def replayed_with_bounds_checks(trees, queries):
    """With a row at a time in plain Python, where an index out of bounds raises."""

    def replay(flat, bins, outputs):
        scores = np.zeros((outputs, len(queries)))
        for row, tree in np.ndindex(len(queries), len(trees.outputs)):
            start, leaf = int(trees.split_starts[tree]), 0
            for split in range(start, trees.split_starts[tree + 1]):
                lookup, (parent, mask, threshold) = trees.split_lookups[split], trees.tests[split]
                byte = trees.lookups[lookup, bins[trees.looked_up[lookup], row]]
                assert parent <= split - start
                if leaf == parent and byte & mask > threshold:
                    leaf = split - start + 1
            scores[trees.outputs[tree], row] += flat.leaves[start + tree + leaf]
        return scores

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("bknn_dask.model.trees.replay", replay)
        return trees.at(queries)


SMALL = as_arrays(boosted(3, rounds=1))
ODD = [-(2**31), -1, 0, 1, 3, 5, 31, 254, 255, 256, 10**6, 2**31 - 1]


@settings(max_examples=300)
@given(st.sampled_from([field.name for field in fields(SMALL)]), st.randoms())
def test_trees_that_pass_the_check_stay_within_their_arrays(name, random):
    array = getattr(SMALL, name).copy()
    if (choice := random.random()) < 0.7 and array.size:
        array.flat[random.randrange(array.size)] = np.array(random.choice(ODD)).astype(array.dtype)
    elif choice < 0.8:
        array = array[: random.randrange(len(array) + 1)]
    else:
        array = random.choice([array.astype(np.float32), array.ravel(), array[None]])
    forged = replace(SMALL, **{name: array})
    if forged.is_valid(5, 3):
        assert min(forged.columns.min(), forged.split_lookups.min(), forged.outputs.min()) >= 0
        queries, _ = table(3, 2)
        np.testing.assert_array_equal(
            forged.at(queries), replayed_with_bounds_checks(forged, queries)
        )


def test_a_split_of_a_leaf_that_does_not_exist_yet_is_refused():
    tests = SMALL.tests.copy()
    tests[SMALL.split_starts[1], 0] = 1
    assert SMALL.is_valid(5, 3)
    assert not replace(SMALL, tests=tests).is_valid(5, 3)
