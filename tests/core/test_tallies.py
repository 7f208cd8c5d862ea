"""Counts and ranks of rows with copies, against the same rows written out."""

import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import rankdata

from sattjax.core._inference.variance import SamplingUnits
from sattjax.core._kernels.sorting import rank
from sattjax.core._kernels.tallies import quantile_of_copies, ranking_of_copies

RANDOM = np.random.default_rng(0)
VALUES, COUNTS = RANDOM.integers(0, 12, 40) * 1.0, RANDOM.integers(1, 9, 40)
ROWS = (RANDOM.random(40) < 0.7) & (VALUES > 0) & (VALUES < 11)
WRITTEN = np.repeat(VALUES[ROWS], COUNTS[ROWS])


@pytest.mark.parametrize("xp", [np, jnp])
def test_quantiles_are_those_of_the_rows_written_out(xp):
    shares = np.linspace(0, 1, 23)
    found = quantile_of_copies(*map(xp.asarray, (VALUES, ROWS, COUNTS * 1.0, shares)))
    np.testing.assert_allclose(found, np.quantile(WRITTEN, shares), atol=1e-4)


def test_ranks_are_those_of_the_rows_written_out():
    found = ranking_of_copies(rank(VALUES, ROWS), ROWS, COUNTS * 1.0).share_below
    expected = (rankdata(WRITTEN) - 0.5) / len(WRITTEN)
    np.testing.assert_allclose(np.repeat(found[ROWS], COUNTS[ROWS]), expected)


def test_variances_and_degrees_of_freedom_are_those_of_the_rows_written_out():
    units, plain = SamplingUnits(None, 40, counts=COUNTS * 1.0), SamplingUnits(None, COUNTS.sum())
    each = np.repeat(VALUES / COUNTS, COUNTS)
    assert units.std_error(VALUES) == pytest.approx(np.linalg.norm(each))
    assert units.dof(VALUES) == pytest.approx(plain.dof(each))
