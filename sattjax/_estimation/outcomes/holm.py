"""P-values adjusted for the number of outcomes."""

import numpy as np
from numpy.typing import ArrayLike


def holm(p_values: ArrayLike) -> np.ndarray:
    """Holm's (1979) adjustment, which holds however the tests depend on one another.

    A p-value that is NaN stays so, and still counts among the tests.
    """
    p_values = np.asarray(p_values, float)
    order, adjusted = np.argsort(p_values), np.empty_like(p_values)
    tests_left = np.arange(len(order), 0, -1)
    adjusted[order] = np.minimum(np.maximum.accumulate(tests_left * p_values[order]), 1.0)
    return adjusted
