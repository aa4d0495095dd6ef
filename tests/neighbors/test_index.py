import numpy as np
import pytest

from bknn_dask.neighbors import products
from bknn_dask.neighbors.index import Index
from bknn_dask.neighbors.ties import tie_order


def brute_force(points, scales, p, queries, m):
    terms = np.abs((points[None] - queries[:, None]) * scales)
    reduced = terms.max(axis=2) if p == np.inf else (terms**p).cumsum(axis=2)[:, :, -1]
    rows = np.argsort(reduced, axis=1, kind="stable")[:, :m]
    return np.take_along_axis(reduced, rows, axis=1) ** (1 if p == np.inf else 1 / p), rows


def draw(kind, random, shape):
    return {
        "gaussian": lambda: random.normal(size=shape),
        "whole numbers": lambda: random.integers(0, 4, shape).astype(float),
        "one point": lambda: np.ones(shape),
        "large offset": lambda: 1e9 + random.normal(size=shape) / 1000,
        "far clusters": lambda: (
            random.normal(size=shape) + 1e7 * random.integers(0, 2, (shape[0], 1))
        ),
        "heavy tails": lambda: random.normal(size=shape) ** 9,
        "one-hot": lambda: np.eye(shape[1])[random.integers(0, shape[1], shape[0])],
        "tiny": lambda: random.normal(size=shape) * 1e-30,
        "past float32": lambda: random.normal(size=shape) * 10.0 ** random.integers(15, 45, shape),
        "tied in float32": lambda: random.integers(0, 9, shape) / 7 + random.random(shape) * 1e-9,
    }[kind]()


@pytest.mark.parametrize(
    ("method", "p"), [("tree", 2), ("products", 2), ("tree", 1), ("tree", np.inf)]
)
@pytest.mark.parametrize(
    "kind",
    [
        "gaussian",
        "whole numbers",
        "one point",
        "large offset",
        "far clusters",
        "heavy tails",
        "one-hot",
        "tiny",
        "past float32",
        "tied in float32",
    ],
)
def test_matches_a_stable_sort(kind, method, p):
    random = np.random.default_rng(0)
    sizes = [
        (1, 1, 1),
        (5, 2, 5),
        (33, 3, 1),
        (257, 1, 135),
        (3000, 4, 135),
        (2100, 40, 7),
        (2500, 2, 2000),
    ]
    for count, axes, m in sizes:
        points, scales = draw(kind, random, (count, axes)), random.choice([0.3, 1.0], axes)
        queries = np.vstack([draw(kind, random, (40, axes)), points[:5], np.full((1, axes), -1e20)])
        index = Index(points, scales, p, m, method)
        expected_distances, expected_rows = brute_force(points, scales, p, queries, m)
        for order in index.order(queries), np.arange(len(queries)):
            distances, rows = index.search(queries[order])
            np.testing.assert_array_equal(rows, expected_rows[order])
            np.testing.assert_allclose(distances, expected_distances[order], rtol=1e-14)


@pytest.mark.parametrize("p", [1.5, 3, 16])
@pytest.mark.parametrize("size", [1e-6, 1, 1e6])
def test_rounding_to_float32_loses_no_neighbor_under_any_power(p, size):
    random = np.random.default_rng(0)
    points, queries = (size * draw("far clusters", random, (n, 3)) for n in (3000, 200))
    rows = Index(points, np.ones(3), p, 30).search(queries)[1]
    np.testing.assert_array_equal(rows, brute_force(points, np.ones(3), p, queries, 30)[1])


@pytest.mark.parametrize("guess", [-1e30, 0.0, np.inf])
def test_a_wrong_guess_at_the_limit_costs_only_time(guess, monkeypatch):
    random = np.random.default_rng(0)
    points, queries = random.normal(size=(1000, 9)), random.normal(size=(200, 9))
    monkeypatch.setattr(products, "guess_scores", lambda _, own, m: np.full(len(own), guess))
    rows = Index(points, np.ones(9), 2, 30, "products").search(queries)[1]
    np.testing.assert_array_equal(rows, brute_force(points, np.ones(9), 2, queries, 30)[1])


def test_a_trees_cost_is_alike_for_draws_of_points_whose_density_varies():
    costs = []
    for seed in range(8):
        x = np.random.default_rng(seed).normal(size=(20_000, 4))
        points = np.column_stack([4 * np.cos(2 * np.linalg.norm(x, axis=1)), x**3])
        costs.append(Index(points, np.ones(5), 2, 48, "tree").cost)
    assert 0 < max(costs) < 2 * min(costs)


def test_an_axis_with_a_huge_code_for_missing_values_leaves_the_others_to_prune():
    points = np.random.default_rng(0).normal(size=(40_000, 4))
    plain = Index(points, np.ones(4), 2, 20, "tree").cost
    points[::3, 0] = -1e12
    assert Index(points, np.ones(4), 2, 20, "tree").cost < 2 * plain


def test_the_method_suits_the_data():
    random = np.random.default_rng(0)
    flat = random.normal(size=(40_000, 2)) @ random.normal(size=(2, 32))
    assert Index(random.normal(size=(40_000, 4)), np.ones(4), 2, 20).method == "tree"
    assert Index(random.normal(size=(40_000, 32)), np.ones(32), 2, 20).method == "products"
    assert Index(flat, np.ones(32), 2, 20).method == "tree"


@pytest.fixture
def duplicated_rows():
    random = np.random.default_rng(0)
    return random.integers(0, 3, (400, 2)).astype(float), np.repeat([0.0, 1.0], 200)


def ordered(features, labels):
    return np.column_stack([features, labels])[tie_order([*features.T, labels])]


def test_tie_order_ignores_the_order_of_the_rows(duplicated_rows):
    features, labels = duplicated_rows
    shuffle = np.random.default_rng(1).permutation(len(labels))
    np.testing.assert_array_equal(
        ordered(features, labels), ordered(features[shuffle], labels[shuffle])
    )


def test_one_more_row_leaves_the_rest_in_order(duplicated_rows):
    features, labels = duplicated_rows
    longer = tie_order([*features.T, labels])
    np.testing.assert_array_equal(longer[longer != 399], tie_order([*features[:-1].T, labels[:-1]]))


def test_no_class_wins_the_ties(duplicated_rows):
    _, labels = duplicated_rows
    assert 0.35 < ordered(np.zeros((400, 1)), labels)[:100, -1].mean() < 0.65


@pytest.mark.parametrize(
    ("method", "p"), [("tree", 2), ("products", 2), ("tree", 1), ("tree", 3), ("tree", np.inf)]
)
@pytest.mark.parametrize("numbers", [0, 2])
def test_a_levels_code_measures_as_its_indicators_do(method, p, numbers):
    random, levels = np.random.default_rng(0), [2, 90, 7]

    def draw_codes(count, least):
        codes = [random.integers(least, each, count) for each in levels]
        return np.column_stack([*codes, random.normal(size=(count, numbers)).round(1)])

    def one_hot(rows):
        spread = [rows[:, [i]] == np.arange(each) for i, each in enumerate(levels)]
        return np.hstack([*spread, rows[:, 3:]])

    points, queries = draw_codes(3000, 0), draw_codes(200, -1)  # -1 is an unseen level
    scales, coded = random.uniform(0.3, 2, 3 + numbers), np.arange(3 + numbers) < 3
    distances, rows = Index(points, scales, p, 40, method, coded).search(queries)
    spread_scales = np.repeat(scales, levels + [1] * numbers)
    expected = Index(one_hot(points), spread_scales, p, 40, "tree").search(one_hot(queries))
    np.testing.assert_array_equal(rows, expected[1])
    np.testing.assert_array_equal(distances, expected[0])
