"""``fit.bootstrap(statistic=)``."""

import json

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sattjax as sj
from sattjax._runtime import backend, devices

from functions import five_neighbours, line, median, quartiles
from helpers import Z, assert_rate, clustered, finish, fit, start_python


def every_weight(y, x, z, q, treated, weights):
    return weights


def test_a_statistic_gets_the_resamples_of_the_pairs_bootstrap():
    data = clustered(900, 0).assign(w=np.random.default_rng(0).uniform(1, 9, 900))
    result = fit(data, method=line, cluster="g", weights="w")

    def estimate(y, x, z, q, treated, weights):
        residual = sj.core.score_regression(z, q, weights).residual
        effects = y - line(y, x, q, residual, weights * ~treated)
        return jnp.average(effects, weights=weights * treated)

    draws = result.bootstrap(20, seed=3, statistic=estimate)
    assert draws.estimate == pytest.approx(result.estimate, abs=1e-10)
    np.testing.assert_allclose(draws.estimates, result.bootstrap(20, seed=3).estimates, atol=1e-10)
    counts = result.bootstrap(5, statistic=every_weight).estimates / data["w"].to_numpy()
    for times in counts:
        by_cluster = data.assign(times=times).groupby("g")["times"]
        np.testing.assert_allclose(by_cluster.min(), by_cluster.max().round())
        assert by_cluster.first().sum() == pytest.approx(80)


def test_it_gets_the_used_rows_in_the_users_units_and_order(data):
    data.loc[::7, "y"] = np.nan
    result, used = fit(data, cutoff=0.1, treated="<", estimand="atu"), data.dropna()
    found = result.bootstrap(2, statistic=lambda *rows: jnp.column_stack(rows).ravel()).estimate
    expected = used[["y", "x1", "x2", "x3", *Z, "q"]].assign(treated=used["q"] < 0.1, weight=1)
    np.testing.assert_array_equal(found.reshape(expected.shape), expected.astype(float))


@pytest.mark.filterwarnings("error::UserWarning")
def test_a_score_regression_on_rows_picked_by_their_score_is_warned_of(data):
    def slope(y, x, z, q, treated, weights):
        return sj.core.score_regression(z, q, weights).gamma[3]

    with pytest.warns(sj.DataWarning, match="of the controls"):
        gaps = fit(data.assign(y=data["y"].where(data["q"] > -0.5)))
    for result in (fit(data, subset="abs(q) < 1"), gaps):
        with pytest.warns(UserWarning, match="picked them by their score"):
            draws = result.bootstrap(40, statistic=slope)
        assert draws.confint()[1] < 0.95 and "Warning: A regression of q on z" in draws.summary()
        result.bootstrap(40, statistic=median)
    at_random = fit(data.assign(y=data["y"].where(data.index % 3 > 0)))
    assert at_random.bootstrap(40, statistic=slope).estimate == pytest.approx(1, abs=0.07)


def test_an_element_that_ignores_the_resample_is_warned_of(base):
    def means(y, x, z, q, treated, weights):
        return jnp.average(y, weights=weights), y.mean()

    with pytest.warns(UserWarning, match="the same in every draw at 1,"):
        base.bootstrap(40, statistic=means)


def test_a_vector_is_its_elements_side_by_side(base, data):
    vector, middle = (base.bootstrap(50, statistic=f) for f in (quartiles, median))
    assert vector.estimates.shape == (50, 3) and isinstance(middle.estimate, float)
    treated = data["y"][data["q"] >= 0]
    expected = np.quantile(treated, [0.25, 0.5, 0.75], method="inverted_cdf")
    np.testing.assert_array_equal(vector.estimate, expected)
    np.testing.assert_array_equal(vector.estimates[:, 1], middle.estimates)
    assert vector.std_error[1] == pytest.approx(middle.std_error)
    assert tuple(end[1] for end in vector.confint(0.2)) == middle.confint(0.2)
    assert "[2]" in vector.summary() and "quartiles, with x = [x1, x2, x3]" in vector.summary()
    np.testing.assert_array_equal(vector.plot().lines[0].get_ydata(), expected)
    assert middle.plot().get_ylabel() == "Draws"
    single = base.bootstrap(50, statistic=median, dtype="float32")
    np.testing.assert_array_equal(single.estimates, middle.estimates.astype(np.float32))


def test_draws_do_not_depend_on_the_batch_or_the_core(base, data):
    expected = base.bootstrap(23, statistic=quartiles).estimates
    for batched in (False, True):
        with backend.on_cpu(batched=batched):
            found = base.bootstrap(23, statistic=quartiles, batch_size=4)
        np.testing.assert_array_equal(found.estimates, expected)


@pytest.mark.slow
def test_four_devices_give_the_same_draws(base, data):
    code = """
import json, jax
jax.config.update("jax_num_cpu_devices", 4)
import functions, helpers, sattjax as sj
result = helpers.fit(sj.simulate(900, "paper", 1), method=functions.five_neighbours)
draws = [result.bootstrap(37, batch_size=3, statistic=s) for s in (functions.quartiles, None)]
print(json.dumps([jax.device_count(), *(each.estimates.tolist() for each in draws)]))
"""
    count, statistic, pairs = json.loads(finish(start_python(code, JAX_PLATFORMS="cpu")))
    assert count == 4
    np.testing.assert_array_equal(statistic, base.bootstrap(37, statistic=quartiles).estimates)
    expected = fit(data, method=five_neighbours).bootstrap(37).estimates
    np.testing.assert_allclose(pairs, expected, rtol=1e-13)


def test_a_draw_fails_whole_where_an_element_does(base):
    def fragile(y, x, z, q, treated, weights):
        return weights[1], 1 / weights[0]

    with pytest.warns(sj.DataWarning, match="the statistic gave NaN or infinity"):
        draws = base.bootstrap(400, statistic=fragile)
    assert np.isnan(draws.estimates).all(axis=1).sum() == draws.n_failed
    assert_rate(np.isnan(draws.estimates[:, 0]), np.exp(-1))
    assert np.isfinite(draws.std_error).all()


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"kind": "wild"}, "no influence values"),
        ({"repeats": 2}, "no splits"),
        ({"statistic": "median"}, "must be a function"),
        ({"statistic": lambda y, x, z, q, t, w: jnp.median(y)}, "does not use weights"),
        ({"statistic": lambda y, x, z, q, t, w: x * w[:, None]}, r"shape \(900, 3\)"),
        ({"statistic": lambda y, x, z, q, t, w: w @ jnp.log(y)}, "on the whole sample"),
        ({"statistic": lambda y, x, z, q, t, w: w[t] @ y[t]}, "cannot be traced"),
        ({"statistic": lambda y, x, z, q, weights, treated: weights @ y}, "it is given treated"),
    ],
)
def test_refusals(base, options, words):
    with pytest.raises(sj.DataError, match=words):
        base.bootstrap(10, **{"statistic": median, **options})


def test_a_checkpoint_resumes_and_refuses_another_function(base, data, tmp_path, monkeypatch):
    path, shares, asked, run = tmp_path / "draws", np.array([1.0, 2.0]), [], devices.run

    def statistic(y, x, z, q, treated, weights):
        return shares * (weights @ x[:, 0])

    expected = base.bootstrap(50, statistic=statistic).estimates
    base.bootstrap(30, statistic=statistic, checkpoint=path)
    monkeypatch.setattr(devices, "run", lambda *a, **k: asked.append(a[2]) or run(*a, **k))
    resumed = base.bootstrap(50, statistic=statistic, checkpoint=path)
    np.testing.assert_array_equal(resumed.estimates, expected)
    assert asked == [range(8), range(30, 50)]

    before, reordered = path.read_bytes(), fit(data, covariates=["x2", "x1", "x3"])
    for result, other, words in [
        (base, median, "another statistic"),
        (base, None, "a statistic of your own"),
        (reordered, statistic, "other data"),
    ]:
        with pytest.raises(sj.DataError, match=words):
            result.bootstrap(60, statistic=other, checkpoint=path)
    shares[1] = 3
    with pytest.raises(sj.DataError, match="another statistic"):
        base.bootstrap(60, statistic=statistic, checkpoint=path)
    assert path.read_bytes() == before


def test_statistics_that_call_back_to_python_are_told_apart(base, tmp_path):
    def make(function):
        result = jax.ShapeDtypeStruct((), np.float32)
        return lambda *rows: jax.pure_callback(function, result, rows[-1].astype(np.float32))

    first, second = make(lambda w: np.asarray(w)[0]), make(lambda w: np.asarray(w)[1])
    counts = base.bootstrap(9, statistic=every_weight).estimates
    found = base.bootstrap(9, statistic=first, checkpoint=tmp_path / "draws").estimates
    np.testing.assert_array_equal(found, counts[:, 0])
    np.testing.assert_array_equal(base.bootstrap(9, statistic=second).estimates, counts[:, 1])
    with pytest.raises(sj.DataError, match="another function"):
        base.bootstrap(20, statistic=second, checkpoint=tmp_path / "draws")


@pytest.mark.slow
def test_the_error_of_a_median_is_near_its_true_spread():
    samples = [sj.simulate(900, "paper", seed) for seed in range(2000)]
    truth = np.std([data["y"][data["q"] >= 0].median() for data in samples])
    errors = [fit(data).bootstrap(200, statistic=median).std_error for data in samples[:30]]
    assert np.mean(errors) == pytest.approx(truth, rel=0.15)
