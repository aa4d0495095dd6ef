"""What the output says about each posterior over k."""

import numpy as np

from bknn_dask.arrays import Floats, Integers
from bknn_dask.compiled.jit import loose_kernel

_LEAST_FLOAT32 = 1.2e-38


@loose_kernel
def store_posteriors(k_posterior: Floats, places: Integers, stored: Floats) -> Floats:
    """Copy the posteriors to rows `places` of `stored`; return their mode, mean and last entry.

    The mode is taken among k >= 1. `stored` has no columns if the posteriors are not wanted.
    """
    out, ks = np.empty((3, len(places))), np.arange(float(k_posterior.shape[1]))
    bits = k_posterior.view(np.int64)
    for t in range(len(places)):
        posterior, copy = k_posterior[t], stored[places[t]]
        for k in range(len(copy)):
            copy[k] = posterior[k] if posterior[k] > _LEAST_FLOAT32 else 0.0
        mean = 0.0
        for k in range(len(posterior)):
            mean += ks[k] * posterior[k]
        # Chances have the order of their bits, and only loops over integers vectorise here.
        own, highest, mode = bits[t, 1:], 0, len(posterior)
        for i in range(len(own)):
            highest = max(highest, own[i])
        for i in range(len(own)):
            mode = min(mode, i + 1 if own[i] == highest else len(posterior))
        out[0, t], out[1, t], out[2, t] = mode, mean, posterior[-1]
    return out
