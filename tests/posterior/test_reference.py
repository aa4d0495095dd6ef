import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from bknn_dask.posterior import reference
from bknn_dask.posterior.hazards import Hazard
from tests.posterior.oracle import enumerate_k, run_length_chances

chances = st.floats(0.02, 0.9)
tables = st.lists(st.integers(0, 5), min_size=0, max_size=6).map(
    lambda counts: tuple(np.array([1, *counts]) / (1 + sum(counts)))
)
hazards = st.one_of(
    st.builds(Hazard, chances, st.floats(0, 0.5)),
    st.builds(Hazard, chances, chances, st.floats(0, 3)),
    st.builds(Hazard, chances, chances, shape=st.floats(0.3, 20), fresh=st.booleans()),
    st.builds(Hazard, st.just(0.0), chances, table=tables, fresh=st.booleans()),
)


@settings(max_examples=60)
@given(st.integers(1, 12), hazards, st.integers(0, 2**32))
def test_matches_enumeration(m, hazard, seed):
    random = np.random.default_rng(seed)
    log_marginals = random.normal(size=(m, m)) * 2
    distances = np.sort(random.uniform(0, 2, m))
    expected = enumerate_k(lambda i, j: log_marginals[i, j - 1], distances, hazard)
    found = reference.k_posterior(log_marginals, distances, hazard)
    np.testing.assert_allclose(found, expected, rtol=0, atol=1e-12)


@settings(max_examples=30)
@given(st.integers(1, 9), hazards.filter(lambda hazard: not hazard.distance_rate))
def test_the_prior_over_k_is_the_posterior_without_labels(m, hazard):
    expected = enumerate_k(lambda i, j: 0.0, np.zeros(m), hazard)
    np.testing.assert_allclose(hazard.k_prior(m), expected, atol=1e-12)


@pytest.mark.parametrize("fresh", [False, True])
def test_geometric_run_lengths_are_the_constant_hazard(fresh):
    log_marginals, distances = np.random.default_rng(0).normal(size=(30, 30)), np.zeros(30)
    np.testing.assert_allclose(
        reference.k_posterior(log_marginals, distances, Hazard(0.1, 0.2, shape=1, fresh=fresh)),
        reference.k_posterior(log_marginals, distances, Hazard(0.1, 0.2)),
        atol=1e-12,
    )


def test_the_papers_hazard_needs_135_neighbours():
    assert Hazard(0.05, 0.05).neighbors_needed(0.001, 256) == 135
    assert Hazard(1e-6, 0.05).neighbors_needed(0.001, 256) == 256


@pytest.mark.parametrize("fresh", [False, True])
@pytest.mark.parametrize(
    "lengths", [{"shape": 5.0}, {"shape": 0.7}, {"table": (0.1, 0.2, 0.4, 0.3)}], ids=str
)
def test_m_is_the_smallest_whose_prior_tail_is_under_the_tolerance(lengths, fresh):
    hazard = Hazard(0.1, 0.05, fresh=fresh, **lengths)
    m = hazard.neighbors_needed(0.001, 256)
    assert hazard.k_prior(m)[-1] < 0.001 <= hazard.k_prior(m - 1)[-1]
    assert run_length_chances(hazard).sum() == pytest.approx(1)
