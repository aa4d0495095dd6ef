"""Names for the arrays that pass between modules."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.floating[Any]]
Integers = NDArray[np.integer[Any]]
Mask = Any  # of booleans; numpy types a reduction along an axis as a scalar or an array


def has_form(array: np.ndarray, dtype: type, *shape: int) -> bool:
    """Whether an array from a file is of this type and shape, and holds only finite numbers."""
    return array.dtype == dtype and array.shape == shape and bool(np.isfinite(array).all())
