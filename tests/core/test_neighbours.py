"""``match_residuals(neighbours=)`` against a search of every pair."""

import jax
import numpy as np
import pytest

from sattjax import core

N = 200


def pairwise_shares(residual, treated, present, neighbours):
    """Each control's share of each row's match."""
    distance = np.where(present & ~treated, abs(residual[:, None] - residual).round(9), np.inf)
    last = np.sort(distance, axis=1)[:, [neighbours - 1]]
    nearer, tied = distance < last, distance == last
    left = neighbours - nearer.sum(axis=1, keepdims=True)
    return (nearer + tied * left / tied.sum(axis=1, keepdims=True)) / neighbours


@pytest.mark.parametrize("neighbours", [1, 2, 5, 40])
def test_neighbours_share_ties_and_give_their_weights(neighbours, x64):
    for seed, values in enumerate([None, 3, 12, 60, 150, 400] * 3):
        rng = np.random.default_rng(seed)
        residual = rng.normal(size=N) if values is None else 0.1 * rng.integers(values, size=N)
        residual = residual * (1 + 2e-16 * rng.integers(-1, 2, N))  # Ties that round apart.
        outcome, treated = rng.normal(size=N), rng.random(N) < 0.5
        weights = rng.uniform(0.5, 2, N) * (rng.random(N) < 0.8)
        shares = pairwise_shares(residual, treated, weights > 0, neighbours)
        mean = treated * weights / (treated @ weights)
        expected = np.where(mean > 0, outcome - shares @ outcome, 0)
        outcome[weights == 0] = np.nan

        def match(outcome, rest=(residual, treated, weights)):
            found = core.match_residuals(outcome, *rest, neighbours=neighbours)
            return found.estimate, found

        gradient, found = jax.grad(match, has_aux=True)(outcome)
        np.testing.assert_allclose(found.difference, expected, atol=1e-12)
        np.testing.assert_allclose(gradient, mean - mean @ shares, atol=1e-12)


def test_too_few_controls_fail_and_a_bad_count_is_refused():
    rows = np.arange(4.0), np.arange(4.0), np.array([False, False, False, True])
    assert core.match_residuals(*rows, neighbours=3).estimate == 2
    found = core.match_residuals(*rows, neighbours=4)
    assert found.status == core.Status.EMPTY_ARM and np.isnan(found.estimate)
    for neighbours in (0, 2.5):
        with pytest.raises(ValueError, match="whole number from 1 up"):
            core.match_residuals(*rows, neighbours=neighbours)


def test_memory_is_linear_in_the_rows():
    def needed(n):
        def estimate(outcome, residual, treated):
            return core.match_residuals(outcome, residual, treated, neighbours=5).estimate

        shapes = (jax.ShapeDtypeStruct((n,), kind) for kind in (np.float32, np.float32, bool))
        return jax.jit(jax.grad(estimate)).lower(*shapes).compile().memory_analysis()

    assert needed(1_000_000).temp_size_in_bytes < 300 * 1_000_000
