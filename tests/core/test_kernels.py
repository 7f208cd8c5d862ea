"""The speed tricks, each against the plain code that it replaces."""

import jax
import jax.extend
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays as numpy_arrays

from sattjax import core
from sattjax._estimation.splits import has_native_loops
from sattjax.core import _regression
from sattjax.core._kernels import indexing, linalg, sorting, words
from sattjax.core._kernels.blocks import map_rows, sum_rows
from sattjax.core._kernels.reductions import largest, sum_of
from sattjax.core._sample import folds

from helpers import arrays, assert_rate, quick_jit

KEY = jax.random.key(3)


@given(numpy_arrays(bool, 100))
def test_nearest_flags(flags):
    places = np.flatnonzero(flags)
    for before, after in (jax.jit(indexing.nearest_flags)(flags), indexing.nearest_flags(flags)):
        assert before.tolist() == [max(places[places <= i], default=-1) for i in range(100)]
        assert after.tolist() == [min(places[places > i], default=100) for i in range(100)]


@pytest.mark.parametrize("wide", [False, True])
@given(keys=numpy_arrays(np.int32, 50, elements=st.integers(0, 2**31 - 1)))
def test_sort_is_stable(wide, keys):
    with jax.enable_x64(wide):
        _, order = jax.jit(sorting.sort_keys)(keys)
    np.testing.assert_array_equal(order, np.argsort(keys, kind="stable"))
    np.testing.assert_array_equal(order, sorting.sort_keys(keys)[1])


@given(keys=numpy_arrays(np.uint32, (3, 40), elements=st.sampled_from([0, 1, 2, 2**32 - 1])))
def test_sorting_by_several_keys(keys):
    keys[0, :10], start = np.arange(10), np.random.default_rng(0).permutation(40).astype(np.int32)
    expected = start[np.lexsort(keys[::-1, start])]
    for sort in (sorting.sort_by_keys, jax.jit(sorting.sort_by_keys)):
        np.testing.assert_array_equal(sort(start, list(keys)), expected)


@pytest.mark.parametrize("distinct", [3, 5000])
def test_a_spline_between_two_knots_is_the_whole_spline_there(distinct):
    rng = np.random.default_rng(0)
    sample = rng.choice(rng.normal(size=distinct), 5000)
    knots = _regression.place_knots(sample, np.arange(5000) < 1000)
    values = np.sort([*np.linspace(-9, 9, 400), *(knots.origin + knots.unit * knots.places)])
    slopes = rng.normal(size=len(knots.mix))
    for function in (knots.basis, lambda part: knots.slope(slopes, part)):
        parts = [function(part) for part in np.array_split(values, 150)]
        np.testing.assert_allclose(np.hstack(parts), function(values), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("guess", ["good", "coarse", "random", "one bucket", "one word", "nan"])
@given(seed=st.integers(0, 2**32 - 1), share=st.floats(0, 1), distinct=st.integers(1, 2000))
def test_bucket_sort_is_right_whatever_the_guess(guess, seed, share, distinct):
    rng = np.random.default_rng(seed)
    keys, present = rng.choice(rng.integers(2**60, size=distinct), 700), rng.random(700) < share
    exact = keys / 2**60
    place = {
        "good": exact,
        "coarse": np.round(exact * 40) / 40,
        "random": rng.uniform(-0.01, 1.01, 700),
        "one bucket": np.full(700, 0.5),
        "one word": exact / 352,
        "nan": np.full(700, np.nan),
    }[guess]
    with jax.enable_x64(True):
        found = jax.jit(sorting.bucket_sort, static_argnums=3)(keys, place, present, 2**61)
    np.testing.assert_array_equal(found, np.sort(np.where(present, keys, 2**61)))


@pytest.mark.parametrize("n", [40, 3000])
@given(seed=st.integers(0, 2**32 - 1), bits=st.integers(1, 49), crowded=st.booleans())
def test_numpy_sorts_keys_of_any_size_and_spread(n, seed, bits, crowded):
    keys = np.random.default_rng(seed).integers(2**bits, size=n)
    keys[0] = 2**50 if crowded else keys[0]
    np.testing.assert_array_equal(sorting.sort_keys(keys)[1], np.argsort(keys, kind="stable"))


@pytest.mark.parametrize("n", [40, 3000])
def test_numpy_and_jax_round_to_the_same_levels(n, x64):
    values, rows = np.random.default_rng(n).standard_cauchy(n).round(2), np.arange(n)
    order = quick_jit(sorting.sort_by_residual)(values, rows >= 0, rows < 0)
    np.testing.assert_array_equal(sorting.sort_rounded(values, rows, n), [order.rounded, order.row])


def test_this_version_of_jax_still_compiles_the_bucket_sort_to_native_loops():
    """If this fails, results are the same, but the bootstrap has lost its fastest sort."""
    assert has_native_loops() or jax.default_backend() != "cpu"


@pytest.mark.parametrize("weak", [1, 1e-3, 1e-7, 0])
def test_the_quick_inverse_gives_way_where_rank_is_lost(weak, x64):
    rng = np.random.default_rng(0)
    columns = rng.normal(size=(50, 4)) * [1, 1, 1, weak] @ np.linalg.qr(rng.normal(size=(4, 4)))[0]
    matrix = columns.T @ columns
    found = jax.jit(linalg.invert)(matrix, np.ones(4), 50.0)
    np.testing.assert_allclose(found, np.linalg.pinv(matrix, rtol=1e-11), rtol=1e-7)
    np.testing.assert_allclose(linalg.invert(matrix, np.ones(4), 50.0), found, rtol=1e-7)
    stacked = linalg.invert(np.stack([matrix, 2 * np.eye(4)]), np.ones(4), np.full(2, 50.0))
    np.testing.assert_allclose(stacked, [found, np.eye(4) / 2], rtol=1e-7)


def test_random_words_are_threefry():
    position = jnp.arange(64, dtype=jnp.uint32)
    counts = jnp.concatenate([jnp.zeros_like(position), position])
    expected = jax.extend.random.threefry_2x32(jax.random.key_data(KEY), counts)
    np.testing.assert_array_equal(jnp.concatenate(words.random_words(KEY, position)), expected)


@given(st.integers(0, 2**32 - 1), st.integers(1, 2**31 - 1))
def test_below(word, bound):
    assert int(words.below(jnp.uint32(word), jnp.int32(bound))) == word * bound >> 32


def test_a_resample_is_multinomial():
    strata, slots = jnp.array([6, 8, 19, 20]), jnp.arange(24)
    keys = core.draw_keys(KEY, jnp.arange(4000))
    drawn = np.asarray(jax.jit(jax.vmap(lambda key: folds.resample(key, strata, slots)[0]))(keys))
    assert (drawn[:, 20:] == -1).all()
    for unit in (0, 5, 6, 7, 8, 19):
        assert_rate(drawn[:, :20] == unit, 1 / 20)
    # The size of an arm varies, as in a plain resample.
    assert (drawn[:, :20] < 6).sum(axis=1).var() == pytest.approx(20 * 0.3 * 0.7, rel=0.08)


def test_a_sorted_resample_is_multinomial_too(x64):
    slots, keys = folds.deal(64, 3), core.draw_keys(KEY, jnp.arange(4000))
    drawn = np.asarray(
        jax.jit(jax.vmap(lambda k: folds.resample_sorted(k, jnp.int32(60), slots)))(keys)
    )
    assert (drawn[:, :, 20:] == -1).all() and (np.diff(drawn[:, :, :20]) >= 0).all()
    for unit in (0, 30, 59):
        assert_rate(drawn[:, :, :20] == unit, 1 / 60)
    assert (drawn[:, :, :20] < 18).sum(axis=(1, 2)).var() == pytest.approx(60 * 0.3 * 0.7, rel=0.08)


@pytest.mark.parametrize("in_threes", [False, True])
def test_folds_partition_the_rows_and_share_each_arm(in_threes):
    strata = jnp.array([42, 42, 48, 48])

    def deal(key):
        if in_threes:
            return folds.deal_in_threes(key, strata, 64)
        return folds.shuffle_and_deal(key, strata, 64, 3)

    splits = np.asarray(jax.jit(jax.vmap(deal))(core.draw_keys(KEY, jnp.arange(2000))))
    assert all(sorted(split[split >= 0]) == list(range(48)) for split in splits)
    assert ((splits >= 42).sum(axis=2) == 2).all()
    assert_rate((splits[:, 1] == 7).any(axis=1), 1 / 3)


def test_folds_keep_clusters_together(data):
    cluster = np.random.default_rng(0).integers(0, 40, 900)

    @quick_jit
    def split():
        sample = core.prepare(*arrays(data), clusters=cluster, n_clusters=64)
        return sample.order, folds.random_folds(KEY, sample, 3, core.Capacity()).rows

    order, dealt = map(np.asarray, split())
    members = [order[fold[fold >= 0]] for fold in dealt]
    assert sorted(np.concatenate(members)) == list(range(900))
    assert sum(len(set(cluster[rows])) for rows in members) == 40


@pytest.mark.parametrize("xp", [np, jnp])
def test_blocks_cover_every_row_once(xp):
    values, late = xp.arange(40_001), xp.arange(40_001) > 30_000
    mapped = map_rows(lambda v: xp.stack([v, 2 * v]), values)
    np.testing.assert_array_equal(mapped, [values, 2 * values])
    assert sum_rows(lambda v: v.sum(), values) == values.sum()
    assert sum_rows(lambda v: v.sum(), values * late, where=late) == values[late].sum()


@pytest.mark.parametrize("axis", [None, 0, -1])
@pytest.mark.parametrize(("ours", "plain"), [(sum_of, jnp.sum), (largest, jnp.max)])
def test_a_reduction_is_one_kernel_with_the_usual_value_and_gradient(x64, ours, plain, axis):
    values = jnp.asarray(-np.random.default_rng(0).uniform(size=(40, 70)))
    compiled = jax.jit(lambda v: ours(2 * v, axis)).lower(values).compile()
    assert "reduce-window" not in compiled.as_text()
    np.testing.assert_allclose(compiled(values), plain(2 * values, axis), rtol=1e-13)
    found, expected = (
        jax.grad(lambda v, f=f: (f(v, axis) ** 2).sum())(values) for f in (ours, plain)
    )
    np.testing.assert_allclose(found, expected, rtol=1e-13)
    assert np.isnan(ours(values.at[3, 5].set(np.nan), axis)).any()


@pytest.mark.parametrize("corner", [2.0, -2.0], ids=["definite", "not definite"])
def test_a_ridge_is_solved_even_where_choleskys_factor_fails(corner, x64):
    gram, penalty, products = np.array([[3, 1], [1, corner]]), np.full(2, 0.5), np.array([1, 2.0])
    solve = jax.vmap(lambda own: linalg.solve_ridge(own, penalty, products))
    expected = [np.linalg.solve(each + np.diag(penalty), products) for each in (gram, np.eye(2))]
    np.testing.assert_allclose(solve(np.stack([gram, np.eye(2)])), expected, atol=1e-12)
