"""Algorithm 1 of Wibisono, Mukherjee, Banerjee and Ritov, as the paper states it.

This is the definition: ``tests/core/test_algorithm.py`` holds the fit and the bootstrap equal to
it. They run faster versions, so an edit here does not change ``fit``. To try a variant, copy
``algorithm_1`` and change a step, as docs/core.md shows.
"""

import jax
import jax.numpy as jnp
from jax import Array

from ._steps import difference_regression, match_residuals, score_regression


def partition(key: Array, n: int) -> Array:
    """Step 1: the fold of each row, 0, 1 or 2, at random and in equal numbers."""
    return jax.random.permutation(key, n) % 3


def algorithm_1(
    y: Array,
    x: Array,
    z: Array,
    q: Array,
    fold: Array,
    cutoff: float = 0.0,
    weights: Array | float = 1.0,
) -> Array:
    """The ATT, theta, where rows with a score q at or above the cutoff are treated."""
    treated = q >= cutoff
    # Each fold is a vector of weights, which are zero at the rows of the other two.
    i1, i2, i3 = (jnp.where(fold == k, weights, 0) for k in range(3))

    # Step 2: regress Q on Z in I1, and give every row its residual.
    eta = score_regression(z, q, i1).residual

    # Steps 3 and 4: order the controls of I2 by eta, and regress differences of Y on those of X.
    beta = difference_regression(y, x, eta, (i2 > 0) & ~treated)

    # Step 5: match each treated row of I3 to the control of I3 with the nearest eta.
    adjusted = y - x @ beta
    difference = match_residuals(adjusted, eta, treated, i3).difference

    # Step 6: average the matched differences over the treated of I3.
    return jnp.average(difference, weights=jnp.where(treated, i3, 0))


def cross_fit(
    y: Array,
    x: Array,
    z: Array,
    q: Array,
    fold: Array,
    cutoff: float = 0.0,
    weights: Array | float = 1.0,
) -> Array:
    """The mean of three runs of Algorithm 1, in which each fold takes each role once."""
    runs = [algorithm_1(y, x, z, q, (fold - turn) % 3, cutoff, weights) for turn in range(3)]
    return jnp.mean(jnp.stack(runs))
