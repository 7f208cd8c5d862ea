"""``fit(method=impute)``."""

import copy
import dataclasses
import functools
import pickle
import zipfile

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sattjax as sj
from sattjax._runtime import cache, memory

from functions import five_neighbours, kernel, least_squares, line, spline
from helpers import X, assert_rate, assert_same, discrete, fit


def same_frames(ours, theirs):
    pd.testing.assert_frame_equal(ours, theirs, rtol=0, atol=1e-8)


@pytest.fixture(scope="module")
def rich(_data):
    rng, data = np.random.default_rng(0), _data.copy()
    data["w"], data["g"] = rng.uniform(0.3, 30, 900), rng.integers(60, size=900)
    data["h"], data["cut"] = rng.integers(40, size=900), rng.choice([-0.2, 0.3], 900)
    data["took"] = 1.0 * (rng.random(900) < 0.15 + 0.7 * (data["q"] >= 0))
    data["old"], data["gaps"] = rng.random(900) < 0.3, data["y"].where(rng.random(900) < 0.9)
    return data


@pytest.fixture(scope="module")
def own(rich):
    return fit(rich, method=line)


@pytest.mark.filterwarnings("ignore::sattjax.DataWarning", "ignore::sattjax.ModelWarning")
@pytest.mark.parametrize(
    "options",
    [
        {},
        {"weights": "w", "cluster": "g", "trim": 0.05},
        {"cluster": ["g", "h"], "treated": "<", "cutoff": 0.2},
        {"estimand": "atu", "cutoff": "cut"},
        {"estimand": "ate", "fuzzy": True, "treatment": "took"},
        {"comparison": "old"},
        {"outcome": "gaps", "subset": "x1 > -1.5"},
    ],
    ids=lambda options: "-".join(options),
)
def test_smooth_as_a_function_is_smooth(rich, options):
    ours, theirs = (fit(rich, method=method, **options) for method in ("smooth", spline))
    assert_same(ours, theirs, 1e-8)
    for question in (
        lambda result: result.rows(),
        lambda result: result.effect_by(rich["h"] % 9),
        lambda result: result.effect_by_score(4),
        lambda result: result.shift_cutoff(0.3).tidy(),
        lambda result: result.robust().tidy(),
        lambda result: result.placebo().tidy(),
        lambda result: result.most_influential(2),
    ):
        same_frames(question(ours), question(theirs))
    assert "the function spline, with x = [x1, x2, x3" in theirs.summary()


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [
        {"weights": "w", "cluster": "g", "trim": 0.05, "outcome": "gaps"},
        {"estimand": "ate", "fuzzy": True, "treatment": "took"},
    ],
    ids=["clusters", "fuzzy"],
)
def test_smooth_as_a_function_has_smooths_draws(rich, options):
    ours, theirs = (fit(rich, method=method, **options) for method in ("smooth", spline))
    for kind in ("pairs", "wild"):
        draws = (result.bootstrap(20, kind).estimates for result in (ours, theirs))
        np.testing.assert_allclose(*draws, atol=1e-8)


@pytest.mark.slow
def test_smooth_as_a_function_has_smooths_individual_effects(rich):
    ours, theirs = (fit(rich, method=method).ite("spline") for method in ("smooth", spline))
    np.testing.assert_allclose(ours.effect(rich[:9]), theirs.effect(rich[:9]), atol=1e-6)
    np.testing.assert_allclose(
        ours.effect_interval(rich[:9]), theirs.effect_interval(rich[:9]), atol=1e-5
    )
    assert str(ours.validate()) == str(theirs.validate())


def test_several_outcomes_and_what_does_not_depend_on_the_method(rich, own, base):
    fits = fit(rich, outcome=["took", "y", "gaps"], method=line)
    assert_same(fits["y"], own)
    assert_same(fits["gaps"], fit(rich, outcome="gaps", method=line))
    assert "y, function line" in fits.summary()
    assert_same(own.pooled(), base.pooled())
    same_frames(*(result.effect_by(rich["old"], robust=True) for result in (own, base)))
    same_frames(own.coefficients(), base.coefficients()[3:].reset_index(drop=True))


def test_what_a_function_does_not_adjust_for_counts_as_noise_and_as_bias(rich):
    def plain_mean(y, x, q, residual, controls):
        return jnp.full_like(y, controls @ y / controls.sum())

    result = fit(rich, method=plain_mean)
    means = rich["y"].groupby(rich["q"] >= 0).mean()
    assert result.estimate == pytest.approx(means[True] - means[False])
    welch = np.hypot(*rich["y"].groupby(rich["q"] >= 0).sem())
    assert result.std_error == pytest.approx(welch, rel=0.02)
    expected = result.estimate - fit(rich, method="smooth").estimate
    assert result.diagnostics().bias == pytest.approx(expected)
    assert result.__maketables_stat__("method") == "function plain mean"
    assert "balance the outcome" not in result.plot_balance().get_xlabel()


@pytest.mark.parametrize("estimand", ["att", "atu"])
def test_the_function_gets_the_users_own_numbers_in_the_users_order(rich, estimand):
    seen, data = [], rich.assign(x2=1.0 * (rich["x2"] > 0), gaps=rich["gaps"] + 1e6)

    def spy(y, *others):
        jax.debug.callback(lambda *arrays: seen.append(arrays), y, *others)
        return line(y, *others)

    options = {"cutoff": 0.1, "treated": "<", "weights": "w", "estimand": estimand}
    result = fit(data, outcome="gaps", covariates=["x3", "x2"], method=spy, **options)
    # The function also gets made-up outcomes, and callbacks come in no fixed order.
    used = data.dropna()
    y, x, q, residual, controls = min(seen, key=lambda arrays: abs(arrays[0] - used["gaps"]).max())
    is_control = (used["q"] < 0.1) == (estimand == "atu")
    expected = used["gaps"], used[["x3", "x2"]], used["q"], used["w"] * is_control
    for found, wanted in zip((y, x, q, controls), expected, strict=True):
        np.testing.assert_array_equal(found, wanted)
    np.testing.assert_array_equal(residual, result.rows()["residual"])
    assert np.corrcoef(residual, q)[0, 1] > 0.3


def test_an_array_for_each_row_meets_the_right_rows_or_is_refused(rich):
    def with_column(values):
        take = jax.jit(lambda rows: jnp.asarray(values)[rows])
        return lambda y, x, q, r, c: least_squares(take(jnp.arange(len(y))), y, c)

    held, given = (
        fit(rich, method=method).bootstrap(5).estimates
        for method in (
            with_column(rich["x1"].to_numpy()),
            lambda y, x, q, r, c: least_squares(x[:, 0], y, c),
        )
    )
    np.testing.assert_allclose(held, given, atol=1e-10)
    column = rich["x1"].to_numpy()
    for method in (with_column(column), lambda y, x, q, r, c: least_squares(column, y, c)):
        with pytest.raises(sj.DataError, match="rows that the fit uses, of the data's 900"):
            fit(rich, outcome="gaps", method=method)


def mean_of(values, controls):
    return jnp.full_like(values, controls @ values / controls.sum())


def masked(y, controls):
    return jnp.where(controls > 0, y, jnp.nan)


def chosen_bandwidth(y, x, q, residual, controls):
    gaps = (residual[:, None] - residual) ** 2
    near = jnp.stack([controls * jnp.exp(-gaps / h**2) * (gaps > 0) for h in (0.2, 50)])
    fits = near @ y / near.sum(axis=2)
    return fits[jnp.argmin((fits - y) ** 2 @ controls)]


def window(y, x, q, residual, controls, guard=0.0):
    near = controls * (abs(residual[:, None] - residual) < 0.1)
    return near @ y / (near.sum(axis=1) + guard)


WRONG = {
    "median": ("not linear", lambda y, x, q, r, c: 0 * y + jnp.nanmedian(masked(y, c))),
    "far clip": ("not linear", lambda y, x, q, r, c: line(jnp.clip(y, -99, 99), x, q, r, c)),
    "outliers": ("not linear", lambda y, x, q, r, c: mean_of(y, c * (abs(y) < 6 * y.std()))),
    "offset": ("not linear", lambda y, *rest: line(y, *rest) + 1e-3),
    "log": ("not linear", lambda y, x, q, r, c: jnp.exp(mean_of(jnp.log(y + 50), c)) - 50),
    "bandwidth": ("not linear", chosen_bandwidth),
    "no gradient": ("not linear", lambda y, *rest: jax.lax.stop_gradient(line(y, *rest))),
    "all rows": ("reads the treated", lambda y, x, q, r, c: line(y, x, q, r, 1 + 0 * c)),
    "a little": ("reads the treated", lambda y, x, q, r, c: line(y, x, q, r, c + 0.01)),
    "shrunk": ("a constant", lambda y, *rest: 0.99 * line(y, *rest)),
    "empty window": ("a constant", lambda y, x, q, r, c: window(y, x, q, 99 * r, c, 1e-12)),
    "0 / 0": ("gives NaN", lambda y, x, q, r, c: window(y, x, q, 99 * r, c)),
    "a number": (r"gives shape \(\)", lambda y, x, q, r, c: c @ y / c.sum()),
    "a column": (r"gives shape \(900, 1\)", lambda y, *rest: line(y, *rest)[:, None]),
    "a mask": ("jnp.where in place of", lambda y, x, q, r, c: 0 * y + y[c > 0].mean()),
    "NumPy": ("in place of NumPy", lambda y, x, q, r, c: np.asarray(y)),
    "arguments": (r"must take \(y, x, q, residual, controls\)", lambda y, x: y),
    "swapped": ("takes residual in the place where it is given q", lambda y, x, residual, q, c: y),
    "a mask of weights": ("write controls > 0", lambda y, x, q, r, c: jnp.where(~c, 0, y)),
    "effects": ("not y less it", lambda y, *rest: y - line(y, *rest)),
}


@pytest.mark.parametrize("name", WRONG)
def test_a_wrong_function_is_refused_with_the_reason(data, name):
    words, function = WRONG[name]
    with pytest.raises(sj.DataError, match=words):
        fit(data, method=function)


def test_a_function_that_only_this_outcome_shows_to_be_nonlinear_is_refused(data):
    data["count"] = data["y"].round()
    with pytest.raises(sj.DataError, match=r"'count'\. The function is not linear"):
        fit(data, outcome=["y", "count"], method=lambda y, x, q, r, c: mean_of(y, c * (y != 2)))


def test_options_that_cannot_apply_are_refused(rich, own):
    for options, words in [
        ({"absorb": "g"}, "does not see the levels"),
        ({"repeats": 3}, "does not split"),
        ({"drift": 2}, "drift applies only"),
        ({"method": "function line"}, "is not known"),
    ]:
        with pytest.raises(sj.DataError, match=words):
            fit(rich, **{"method": line, **options})
    with pytest.raises(sj.DataError, match="traced in float64"):
        own.bootstrap(5, dtype="float32")


def test_float32_inside_and_a_large_offset_cost_no_precision(data, own):
    def single(*arrays):
        return line(*(values.astype(jnp.float32) for values in arrays))

    result = fit(data.assign(y=data["y"] + 1e8), method=single)
    assert_same(result, own, 1e-5)
    assert result.rows()["weight"].sum() == pytest.approx(0, abs=1e-13)
    np.testing.assert_allclose(*(r.bootstrap(5).estimates for r in (result, own)), atol=1e-4)


def test_nan_at_rows_that_do_not_matter_reaches_nothing(data):
    """The trimmed rows have no control in their window."""
    data.loc[:9, ["q", "x4"]] = 3.0, -2.0

    def scaled_first(y, x, q, residual, controls):
        near = controls * (abs(residual[:, None] - residual) < 0.1)
        return near / near.sum(axis=1, keepdims=True) @ y

    expected = fit(data, trim=0.05, method=functools.partial(window, guard=1e-30))
    for method in (window, jax.jit(scaled_first)):
        same_frames(fit(data, trim=0.05, method=method).rows(), expected.rows())
    with pytest.raises(sj.DataError, match="gives NaN"):
        fit(data, method=window)


def test_draws_fail_where_a_resample_leaves_a_row_without_controls(data):
    def narrow(y, x, q, residual, controls):
        near = controls * (abs(x[:, :1] - x[:, 0]) < 0.5)
        return near @ y / (near.sum(axis=1) + 1e-12)

    data["x1"] = 0.0
    data.loc[[*data.index[data["q"] < 0][:1], *data.index[data["q"] > 0][:30]], "x1"] = 1.0
    with pytest.warns(sj.DataWarning, match="missed a constant"):
        draws = fit(data, method=narrow).bootstrap(300)
    assert_rate(np.isnan(draws.estimates), np.exp(-1))


def test_a_function_that_ignores_the_resamples_counts_is_warned_of(data):
    result = fit(data, method=lambda y, x, q, r, c: line(y, x, q, r, 1.0 * (c > 0)))
    with pytest.warns(UserWarning, match="however often a resample draws a control"):
        assert "too narrow" in " ".join(result.bootstrap(5).summary().split())


def test_an_edit_to_an_array_inside_a_jitted_helper_is_seen(data):
    """From jax 0.12.1 such an array is no part of the lowered text."""

    def method(column):
        values = data[column].to_numpy()
        take = jax.jit(lambda rows: jnp.asarray(values)[rows])
        return lambda y, x, q, r, c: least_squares(take(jnp.arange(len(y))), y, c)

    fit(data, method=method("x1")).bootstrap(3)
    edited = fit(data, method=method("x2"))
    plain = fit(data, method=lambda y, x, q, r, c: least_squares(x[:, 1], y, c))
    assert edited.estimate == pytest.approx(plain.estimate, abs=1e-10)
    np.testing.assert_allclose(edited.bootstrap(3).estimates, plain.bootstrap(3).estimates)


def test_a_fit_keeps_its_code_and_a_new_fit_sees_an_edit(data, monkeypatch):
    state, traces = {"power": 1, "mix": np.array([1.0, 0.0, 0.0])}, []

    def edited(y, x, q, residual, controls):
        traces.append(1)
        return least_squares((x @ state["mix"]) ** state["power"], y, controls)

    jitted = jax.jit(edited)
    first = fit(data, method=jitted)
    expected = first.effect_by_score(2), first.bootstrap(4).estimates
    assert len(traces) == 1
    state["power"], state["mix"][:] = 2, [0, 0, 1]
    again = copy.deepcopy(first)
    same_frames(again.effect_by_score(2), expected[0])
    np.testing.assert_array_equal(again.bootstrap(4).estimates, expected[1])

    compiled, fetch = [], cache.fetch
    monkeypatch.setattr(cache, "fetch", lambda *args: compiled.append(1) or fetch(*args))
    second = fit(data, method=jitted)
    second.effect_by_score(9)
    assert len(compiled) == 1
    assert_same(second, fit(data, method=lambda y, x, q, r, c: least_squares(x[:, 2] ** 2, y, c)))


@pytest.mark.slow
def test_any_callable_serves(data):
    from flax import nnx

    @dataclasses.dataclass
    class Unhashable:
        layer: nnx.Linear
        key: jax.Array

        def __call__(self, y, x, q, residual, controls):
            turned = self.layer(x) @ jax.random.orthogonal(self.key, 3, dtype=x.dtype)
            return line(y, turned, q, residual, controls)

    method = Unhashable(nnx.Linear(3, 3, rngs=nnx.Rngs(0)), jax.random.key(1))
    ours, theirs = (fit(data, method=each, estimand="ate") for each in (line, method))
    np.testing.assert_allclose(*(r.bootstrap(4).estimates for r in (ours, theirs)), atol=1e-8)
    assert "function Unhashable" in theirs.summary()


def test_a_saved_or_pickled_fit_holds_no_code(rich, tmp_path):
    def robust(*arrays):  # It cannot be pickled, and has the name of one of our methods.
        return line(*arrays)

    result = fit(rich, method=robust)
    result.save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as archive:
        assert '"function robust"' in archive.read("sattjax.json").decode()
    for kept in (sj.load(tmp_path / "fit"), pickle.loads(pickle.dumps(result))):
        for question in (
            lambda r: r.summary(),
            lambda r: repr(r.diagnostics()),
            lambda r: r.rows().to_csv(),
            lambda r: r.__maketables_coef_table__.to_csv(),
            lambda r: r.effect_by_score(2, robust=True).to_csv(),
            lambda r: r.bootstrap(9, "wild").summary(),
        ):
            assert question(kept) == question(result)
        for needs_it in (kept.effect_by_score, kept.bootstrap, kept.placebo):
            with pytest.raises(sj.DataError, match="holds no code"):
                needs_it()


@pytest.mark.parametrize("kind", ["pairs", "wild"])
def test_a_checkpoint_follows_what_the_function_computes(data, kind, tmp_path):
    def make(power):
        return lambda y, x, q, r, c: least_squares(x ** np.array(power), y, c)

    def renamed(*arrays):
        return make([1, 1, 1])(*arrays)

    path, result = tmp_path / "draws", fit(data, method=make([1, 1, 1]))
    result.bootstrap(10, kind, checkpoint=path)
    resumed = fit(data, method=renamed).bootstrap(20, kind, checkpoint=path)
    np.testing.assert_array_equal(resumed.estimates, result.bootstrap(20, kind).estimates)
    before = path.read_bytes()
    with pytest.raises(sj.DataError, match="another function"):
        fit(data, method=make([1, 2, 1])).bootstrap(30, kind, checkpoint=path)
    assert path.read_bytes() == before


def test_a_function_too_large_for_the_memory_is_refused_before_it_runs(monkeypatch):
    monkeypatch.setattr(memory, "available", lambda: 2_000_000_000)
    with pytest.raises(sj.DataError, match="The function, on these rows, needs about"):
        fit(sj.simulate(40_000, "paper"), method=kernel)


@pytest.mark.slow
def test_five_neighbours_on_tied_residuals_match_a_search_of_every_pair():
    data = discrete(900, 0)
    rows = fit(data, method=five_neighbours).rows()
    residual, treated = rows["residual"].to_numpy(), rows["treated"].to_numpy()
    terms = np.column_stack([data[X], np.vander(residual, 4)])
    net = data["y"] - data[X] @ np.linalg.lstsq(terms[~treated], data["y"][~treated])[0][:3]
    distance = abs(residual[treated, None] - residual[~treated]).round(10)
    last = np.sort(distance, axis=1)[:, [4]]
    nearer, tied = distance < last, distance == last
    shares = nearer + tied * ((5 - nearer.sum(axis=1)) / tied.sum(axis=1))[:, None]
    expected = net[treated] - shares @ net[~treated] / 5
    np.testing.assert_allclose(rows["matched_difference"][treated], expected, atol=1e-8)


def unadjusted_kernel(y, x, q, residual, controls):
    near = controls * jnp.exp(-50 * (residual[:, None] - residual) ** 2)
    return near @ y / near.sum(axis=1)


@pytest.mark.slow
@pytest.mark.parametrize("method", [kernel, five_neighbours, unadjusted_kernel])
def test_intervals_cover_and_the_pairs_bootstrap_agrees(method, x64):
    def one(key):
        data = sj.core.simulate(key, 500, "paper")
        found = sj.core.estimate_att(key, data.y, data.x, data.z, data.q, method=method)
        return abs(found.estimate - data.att) < 1.96 * found.std_error

    assert_rate(jax.lax.map(one, jax.random.split(jax.random.key(0), 1000)), 0.95)
    result = fit(sj.simulate(500, "constant"), method=method)
    assert result.bootstrap(600).std_error == pytest.approx(result.std_error, rel=0.12)


def test_a_function_that_ignores_the_covariates_is_told_so():
    def mean_of_controls(y, x, q, residual, controls):
        return 0 * y + controls @ y / controls.sum()

    with pytest.warns(sj.OverlapWarning, match="Your function biases .* adjusts for each column"):
        result = sj.fit(
            sj.simulate(1500, "constant"), "y", "q", [*X, "x4"], method=mean_of_controls
        )
    assert result.diagnostics().bias == pytest.approx(result.estimate - 1, abs=0.3)
    assert "weak, as" not in str(result.summary())
