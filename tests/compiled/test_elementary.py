import re

import numba
import numpy as np
import pytest
from scipy.special import gammaln

from bknn_dask.compiled import elementary
from bknn_dask.compiled.lanes import WIDTH, load, store


def over_array(function):
    @numba.njit
    def apply(values):
        out = np.empty_like(values)
        for i in range(len(values) // WIDTH):
            store(out, i, function(load(values, i)))
        return out

    return apply


@pytest.mark.parametrize(
    ("function", "exact", "values", "rtol", "atol"),
    [
        (elementary.exp, np.exp, np.linspace(-699, 699, 80_000), 3e-9, 0),
        (elementary.exp2, np.exp2, np.linspace(-1009, 1009, 80_000), 3e-9, 0),
        (elementary.expm1, np.expm1, np.linspace(-800, 699, 80_000), 1e-12, 0),
        (elementary.expm1, np.expm1, -np.geomspace(1e-300, 1e6, 80_000), 1e-12, 0),
        (elementary.log2, np.log2, np.geomspace(1e-300, 1e300, 80_000), 0, 2e-12),
        (elementary.log, np.log, np.geomspace(1e-300, 1e300, 80_000), 0, 2e-11),
        (elementary.exact_log, np.log, np.geomspace(1e-300, 1e300, 80_000), 2e-15, 0),
        (elementary.exact_log, np.log, np.linspace(0.5, 2, 80_000), 2e-15, 0),
        (elementary.log_gamma, gammaln, np.geomspace(1e-9, 1e20, 80_000), 1e-14, 1e-10),
    ],
)
def test_accuracy_in_vector_instructions(function, exact, values, rtol, atol):
    apply = over_array(function)
    np.testing.assert_allclose(apply(values), exact(values), rtol=rtol, atol=atol)
    code = apply.inspect_llvm(apply.signatures[0])
    assert f"<{WIDTH} x double>" in code
    assert not re.search(r"@(llvm\.)?(exp|expm1|log|lgamma)\b", code)
