"""Every fast implementation of Algorithm 1 against the plain one, and that against the paper."""

import functools
import inspect
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from sattjax import core
from sattjax._estimation import splits
from sattjax.core import _algorithm as plain
from sattjax.core._kernels.arrays import Shortcuts, Ties
from sattjax.core._kernels.words import as_key, seed_words
from sattjax.core._methods.matching import MatchingFit
from sattjax.core._methods.method import Options
from sattjax.core._regression import fit_model
from sattjax.core._sample import folds
from sattjax.core._sample.preparing import Data, prepare_data
from sattjax.core._splits import Splits
from sattjax.core._tuned import draw

from helpers import fit, quick_jit

N, CLUSTERS, ROOM = 240, 80, 160
PLAN = folds.SplitPlan("crossfit", core.Capacity(rows=ROOM))
MANUAL = Path(__file__).parents[2] / "docs/core.md"
cross_fit = quick_jit(plain.cross_fit)


@st.composite
def studies(draw):
    """Residuals that are continuous, or tie with the same x, or tie with different x."""
    rng = np.random.default_rng(draw(st.integers(0, 2**32 - 1)))
    ties, weighted = draw(st.sampled_from(["none", "same x", "other x"])), draw(st.booleans())
    z, eta = rng.normal(size=(N, 2)), rng.normal(size=N)
    if ties != "none":
        z, eta = rng.integers(-1, 2, (N, 2)).astype(float), rng.integers(-2, 3, N).astype(float)
    x = z if ties == "same x" else rng.normal(size=(N, 2))
    q, weight = z[:, 0] + eta - 0.5, rng.uniform(0.2, 3, N) if weighted else np.ones(N)
    y = (q >= 0) + x[:, 0] + eta + rng.normal(size=N)
    clusters = rng.integers(CLUSTERS, size=N, dtype=np.int32)
    return Data(y, x, z.copy(), q, weight, q >= 0, np.ones(N, bool), clusters)


def prepared(data, clustered):
    return prepare_data(data if clustered else data._replace(clusters=None), CLUSTERS, None)


def plain_estimate(data, sample, rows):
    """The plain algorithm on a copy of the caller's rows for each entry of the folds."""
    rows = np.pad(rows, ((0, 0), (0, ROOM - rows.shape[1])), constant_values=-1).ravel()
    y, x, z, q, weight = (values[sample.order[rows]] for values in data[:5])
    return cross_fit(y, x, z, q, np.arange(3).repeat(ROOM), 0.0, weight * (rows >= 0))


@functools.partial(quick_jit, static_argnames="shortcuts")
def tuned_draw(key, inputs, shortcuts):
    sample, plan = inputs.sample, PLAN._replace(shortcuts=shortcuts)
    drawn = folds.unit_rows(sample, folds.resampled_folds(key, sample, 3), plan.capacity)
    return drawn.rows, *draw.split_estimate(inputs, drawn, plan)


@pytest.mark.parametrize(
    ("clustered", "shortcuts"),
    [
        (False, Shortcuts()),
        (True, Shortcuts(Ties.RARE, native=True)),
        (False, Shortcuts(Ties.RARE)),
    ],
)
@settings(max_examples=40)
@given(data=studies(), seed=st.integers(0, 1000))
def test_the_tuned_draw_is_the_plain_algorithm_on_the_resample(clustered, shortcuts, data, seed):
    sample = prepared(data, clustered)
    inputs = draw.widen(draw.tabulate(sample), 3, 4)
    with jax.enable_x64(True):
        rows, estimate, status = tuned_draw(as_key(seed_words(seed)), inputs, shortcuts)
        assert status == 0
        assert estimate == pytest.approx(float(plain_estimate(data, sample, rows)), abs=1e-9)


@quick_jit
def traced_means(words, sample, emphasis):
    traced = Splits(as_key(words), None, 3, PLAN._replace(lanes=2))
    return traced.means(sample, emphasis)


@pytest.mark.parametrize("clustered", [False, True])
@settings(max_examples=40)
@given(data=studies(), seed=st.integers(0, 1000))
def test_a_fit_is_the_plain_algorithm_on_its_splits(clustered, data, seed):
    sample, host = prepared(data, clustered), splits.FitSplits(seed_words(seed), None, 3, PLAN)
    emphasis = np.stack([np.ones(N), np.arange(N) % 2])
    found, targeted = host.means(sample, None), host.means(sample, emphasis)
    found = found._replace(compared=targeted.compared, differenced=targeted.differenced)
    with jax.enable_x64(True):
        for key, estimate in zip(host.keys(np.arange(3)), found.estimates, strict=True):
            expected = plain_estimate(data, sample, host.folds(sample, key).rows)
            assert estimate == pytest.approx(float(expected), abs=1e-9)
        weight = (found.compared + found.differenced)[0]
        assert weight @ sample.rows.y == pytest.approx(found.estimates.mean(), abs=1e-9)
        if not clustered:
            for traced, part in zip(traced_means(host.key, sample, emphasis), found, strict=True):
                np.testing.assert_allclose(traced, part, atol=1e-9)


def by_hand(y, x, z, q, fold, neighbours):
    """The paper's Algorithm 1 in NumPy, for data without ties."""
    design = np.column_stack([np.ones(len(q)), z])
    eta = q - design @ np.linalg.lstsq(design[fold == 0], q[fold == 0])[0]
    order = sorted(np.flatnonzero((fold == 1) & (q < 0)), key=lambda row: eta[row])
    adjusted = y - x @ np.linalg.lstsq(np.diff(x[order], axis=0), np.diff(y[order]))[0]
    controls, treated = (np.flatnonzero((fold == 2) & arm) for arm in (q < 0, q >= 0))
    nearest = controls[np.argsort(abs(eta[treated, None] - eta[controls]))[:, :neighbours]]
    return np.mean(adjusted[treated] - adjusted[nearest].mean(axis=1))


@pytest.mark.parametrize("neighbours", [1, 2])
def test_the_plain_algorithm_and_an_edit_of_it(neighbours, data, x64):
    source = inspect.getsource(plain.algorithm_1)
    if neighbours == 2:
        source = source.replace("treated, i3).difference", "treated, i3, neighbours=2).difference")
    names = dict(vars(plain))
    exec(source, names)
    columns = [data[name].to_numpy() for name in ("y", ["x1", "x2"], ["x1", "x4"], "q")]
    fold = np.asarray(plain.partition(jax.random.key(0), len(data)))
    assert np.bincount(fold).tolist() == [300] * 3
    found = quick_jit(names["algorithm_1"])(*map(jnp.asarray, columns), fold)
    assert found == pytest.approx(by_hand(*columns, fold, neighbours), abs=1e-9)
    no_third_controls = np.where(columns[3] < 0, fold % 2, fold)
    assert np.isnan(quick_jit(names["algorithm_1"])(*map(jnp.asarray, columns), no_third_controls))


def test_the_manual_shows_the_source():
    assert inspect.getsource(plain.algorithm_1) in MANUAL.read_text("utf-8")


@pytest.fixture
def searches(monkeypatch):
    """Grows by one for each split whose matches are searched for."""
    calls, find = [], splits.find_rotations
    monkeypatch.setattr(splits, "find_rotations", lambda *a, **k: calls.append(1) or find(*a, **k))
    return calls


@pytest.mark.parametrize("bound", [splits.KEPT_BYTES, 0])
def test_groups_reuse_the_fits_splits_if_they_were_kept(bound, base, data, searches, monkeypatch):
    expected = base.effect_by(data["x1"] > 0)
    monkeypatch.setattr(splits, "KEPT_BYTES", bound)
    result = fit(data)
    searches.clear()
    assert result.effect_by(data["x1"] > 0).equals(expected)
    assert len(searches) == (0 if bound else 4)


def test_outcomes_share_the_kept_splits_and_other_rows_do_not(data, searches):
    (arm,) = fit(data, repeats=4)._analysis.estimator.arms
    sample, kept = arm.sample, arm.splits

    def weigh(model, splits):
        return MatchingFit((model,), Options(splits)).weigh()

    outcomes = [np.sin(k * sample.rows.y) for k in range(1, 6)]
    models = [fit_model(sample.with_rows(y=y)) for y in outcomes]
    searches.clear()
    together = [weigh(model, kept) for model in models]
    assert not searches
    other = fit_model(sample.with_rows(z=sample.rows.z * (np.arange(4) != 1)[:, None]))
    together.append(weigh(other, kept))
    for model, found in zip([*models, other], together, strict=True):
        fresh = kept.afresh()
        for part, expected in zip(found[:5], weigh(model, fresh), strict=False):
            np.testing.assert_allclose(part, expected, atol=1e-12)
