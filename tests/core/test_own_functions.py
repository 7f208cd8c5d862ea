"""A user's method and a user's statistic, in the core."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sattjax import core

from functions import kernel, least_squares, line, quartiles
from helpers import arrays, fit

KEY = jax.random.key(0)
KEYS = core.draw_keys(KEY, jnp.arange(6))


def logged(y, x, q, residual, controls):
    """It is NaN at a row of zeros, and depends on the score's level and direction."""
    terms = jnp.column_stack([x, jnp.log(abs(x[:, 0])), jnp.exp(residual), jnp.cos(9 * q)])
    return least_squares(terms, y, controls)


@pytest.mark.slow
def test_the_core_agrees_with_a_fit_whatever_absent_rows_hold(data, x64):
    data["w"] = np.random.default_rng(0).uniform(1, 3, 900)
    result = fit(data, method=logged, estimand="ate", cutoff=0.2, weights="w")
    columns = [np.insert(values, [0, 5], np.nan, axis=0) for values in arrays(data)]
    columns += [0.2, np.insert(data["w"].to_numpy(), [0, 5], 0)]
    found = core.estimate_att(KEY, *columns, logged, estimand="ate")
    assert found.estimate == pytest.approx(result.estimate, abs=1e-9)
    assert found.std_error == pytest.approx(result.std_error, abs=1e-9)
    draws = core.pairs_bootstrap(KEYS, core.prepare(*columns, estimand="ate"), logged)
    np.testing.assert_allclose(draws.estimate, result.bootstrap(6).estimates, atol=1e-9)
    for batch_size in (None, 4):
        draws = core.bootstrap(KEYS, quartiles, *columns, batch_size=batch_size)
        expected = result.bootstrap(6, statistic=quartiles).estimates
        np.testing.assert_array_equal(draws.estimate, expected)


@pytest.mark.slow
def test_gradients_reach_the_outcome_and_what_the_function_closes_over(data, x64):
    y, x, z, q = arrays(data[:300])

    @jax.jit
    def estimate(y, bandwidth):
        method = functools.partial(kernel, bandwidth=bandwidth)
        found = core.estimate_att(KEY, y, x, z, q, method=method, among=x[:, 0] > 0)
        return found.estimate, found.outcome_weight

    (by_y, by_bandwidth), weight = jax.grad(estimate, (0, 1), has_aux=True)(y, 0.2)
    np.testing.assert_allclose(by_y, weight, atol=1e-10)
    step = estimate(y, 0.2 + 1e-6)[0] - estimate(y, 0.2 - 1e-6)[0]
    assert float(by_bandwidth) == pytest.approx(float(step) / 2e-6, rel=1e-5)


@pytest.mark.slow
def test_each_call_sees_an_edit_and_a_fault_is_a_status(data):
    """In float32. The edits change only an array, so they share one program."""
    edit, sample = np.zeros(4), core.prepare(*arrays(data))

    def method(y, x, q, residual, controls):
        offset, leak, shrink, gap = jnp.asarray(edit)
        predicted = line(y, x, q, residual, controls + leak)
        return (1 - shrink) * predicted + offset + jnp.sqrt(-gap)

    with jax.numpy_rank_promotion("raise"):
        jax.eval_shape(lambda: core.pairs_bootstrap(KEYS, sample, lambda y, *_: y))
    found = core.estimate_att(KEY, *arrays(data), method=method)
    assert found.estimate == pytest.approx(fit(data, method=line).estimate, abs=1e-4)
    assert found.estimate.dtype == np.float32
    for place, name in enumerate(["NOT_LINEAR", "READS_TREATED", "MISSES_CONSTANT", "NOT_FINITE"]):
        edit[:] = 0.1 * (np.arange(4) == place)
        found = core.estimate_att(KEY, *arrays(data), method=method)
        draws = core.pairs_bootstrap(KEYS, sample, method)
        assert found.status == core.Status[name] and (draws.status == core.Status[name]).all()
        assert np.isnan(found.estimate) and np.isnan(draws.estimate).all()
    y, x, z, q = arrays(data)
    assert core.estimate_att(KEY, y, x, z, q + 99, method=method).status == core.Status.EMPTY_ARM


def test_a_statistic_is_traced_anew_and_its_failures_are_codes(data):
    power, (y, x, z, q) = [1], arrays(data)

    def statistic(y, x, z, q, treated, weights):
        return weights[0] ** power[0]

    counts = core.bootstrap(KEYS, statistic, y, x, z, q).estimate
    power[0] = -1
    draws = core.bootstrap(KEYS, statistic, y, x, z, q)
    assert 0 < (counts == 0).sum() < 6
    np.testing.assert_array_equal(draws.status, (counts == 0) * core.Status.NOT_FINITE)
    np.testing.assert_allclose(draws.estimate[counts > 0], 1 / counts[counts > 0])
    assert (
        core.bootstrap(KEYS, statistic, y * np.nan, x, z, q).status == core.Status.BAD_INPUT
    ).all()


def test_what_is_known_before_running_is_an_error(data):
    columns, levels = arrays(data), np.arange(900) % 3
    for call, words in [
        (lambda: core.estimate_att(KEY, *columns, method=line, absorb=levels), "see the levels"),
        (lambda: core.estimate_att(KEY, *columns, method=lambda *a: a[1]), "gives shape"),
        (lambda: core.estimate_att(KEY, *columns, method=line, drift=1.0), "drift applies only"),
        (lambda: core.robust_att(*columns, method=line), "'adaptive' or 'robust' here"),
        (lambda: core.bootstrap(KEYS, quartiles, *columns, clusters=np.ones((900, 2))), "Two-way"),
    ]:
        with pytest.raises(ValueError, match=words):
            call()
