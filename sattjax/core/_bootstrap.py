"""The two bootstraps. A draw is a function of its key alone."""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from ._estimate import check_method, fit_unsplit
from ._inference.influence import cluster_sums
from ._kernels.indexing import count, positions, take
from ._kernels.linalg import combine
from ._kernels.shortcuts import Shortcuts, Ties
from ._kernels.words import draw_keys, random_words
from ._matching.algorithm import ROTATIONS, fold_count, fold_lines, fold_residual, sort_folds
from ._matching.differencing import regress_differences
from ._matching.nearest import match_nearest
from ._regression.outcome import anchored
from ._sample.folds import Capacity, Folds, resample, resampled_folds, shuffle_and_deal, unit_rows
from ._sample.preparing import Sample
from ._sample.status import Status, blank_failed, unless

T = TypeVar("T")


class Draws(NamedTuple):
    """One estimate for each key. A draw whose status is not zero is NaN."""

    estimate: Array
    status: Array


class Urn(NamedTuple):
    """What every draw of the pairs bootstrap reads."""

    sample: Sample
    #: The columns x and y side by side, so that one gather fetches both.
    table: Array


def fill_urn(sample: Sample, method: str) -> Urn:
    """Do once the work that the draws share."""
    beta = fit_unsplit(sample, "smooth" if method == "matching" else method)[2].beta
    return plain_urn(anchored(sample, beta))


def plain_urn(sample: Sample) -> Urn:
    """The urn of a sample as it stands."""
    table = jnp.concatenate([sample.rows.x, sample.rows.y[:, None]], axis=1)
    # A CPU multiplies columns four at a time, and is slow on a remainder of two or three.
    spare = -table.shape[1] % 4
    return Urn(sample, jnp.pad(table, ((0, 0), (0, spare if spare < 3 else 0))))


def _rotate(urn: Urn, folds: Folds, split: str, capacity: Capacity, shortcuts: Shortcuts) -> Draws:
    """Algorithm 1, averaged over the rotations of the folds."""
    sample, table = urn
    # A gather runs at half the speed when XLA fuses the index arithmetic into it.
    folds = lax.optimization_barrier(folds)
    lines = fold_lines(sample, folds.rows[: len(ROTATIONS[split])], shortcuts)

    def one(roles: Array) -> Draws:
        residual = fold_residual(sample, lines, roles[0])
        turn = sort_folds(sample, folds, roles, residual, capacity, shortcuts)
        controls = [take(table, turn.second.row)]
        beta = regress_differences(controls, turn.second, sample.x_basis.metric, shortcuts)
        contrast = jnp.pad(jnp.append(-beta, 1), (0, table.shape[1] - len(beta) - 1))
        adjusted = combine(take(table, turn.third.row), contrast)
        found = match_nearest(lax.optimization_barrier(adjusted), turn.third, shortcuts.ties)
        return Draws(jnp.sum(turn.share * found.difference), turn.status)

    turns = lax.map(one, jnp.asarray(ROTATIONS[split], jnp.int32))
    return Draws(jnp.mean(turns.estimate), jnp.max(turns.status))


def pairs_draw(
    key: Array,
    urn: Urn,
    method: str,
    split: str,
    repeats: int,
    capacity: Capacity,
    shortcuts: Shortcuts,
) -> Draws:
    """Resample the rows or clusters and rerun every step."""
    sample = urn.sample
    if method != "matching":
        return _reweighted(key, sample, method)
    n_folds, n_units = fold_count(split), sample.n_units

    def run(units: Array) -> Draws:
        return _rotate(urn, unit_rows(sample, units, capacity), split, capacity, shortcuts)

    if repeats == 1 or n_folds == 1:
        value, status = run(resampled_folds(key, sample, n_folds))
    else:
        drawn, strata = resample(key, sample.strata, positions(n_units))

        def again(key: Array) -> Draws:
            slots = shuffle_and_deal(key, strata, n_units, n_folds)
            return run(jnp.where(slots >= 0, take(drawn, slots), -1))

        # Positions below n_units were used for the resample; these keys come from the far end.
        splits = lax.map(again, draw_keys(key, ~positions(repeats)))
        value, status = jnp.mean(splits.estimate), jnp.max(splits.status)
    status = jnp.maximum(status, sample.status)
    return Draws(blank_failed(value, status), status)


def _reweighted(key: Array, sample: Sample, method: str) -> Draws:
    """For the regression methods, a resample is the sample weighted by how often it drew a row."""
    drawn, _ = resample(key, sample.strata, positions(sample.n_units))
    rows = sample.rows
    times = jnp.zeros(sample.n_units, rows.y.dtype)
    times = times.at[jnp.maximum(drawn, 0)].add((drawn >= 0).astype(times.dtype))
    times = times if sample.clusters is None else take(times, sample.clusters.label)
    rows = rows._replace(
        weight=rows.weight * times, target=rows.target * times, control=rows.control & (times > 0)
    )
    both_arms = (count(rows.target > 0) >= 1) & (count(rows.control) >= 2)
    status = jnp.maximum(unless(both_arms, Status.EMPTY_ARM), sample.status)
    value = fit_unsplit(sample._replace(rows=rows), method)[2].estimate
    return Draws(blank_failed(value, status), status)


def random_signs(key: Array, n: int) -> Array:
    """N coin flips, 32 from each random word."""
    words, _ = random_words(key, positions(-(-n // 32)))
    bits = lax.optimization_barrier(words)[:, None] >> jnp.arange(32, dtype=jnp.uint32)[None, :]
    return (bits & 1 == 1).reshape(-1)[:n]


def wild_draw(key: Array, estimate: Array, influence: Array) -> Draws:
    """Add up the influence values with random signs."""
    signed = jnp.where(random_signs(key, len(influence)), influence, -influence)
    value = estimate + jnp.sum(signed)
    return Draws(value, unless(jnp.isfinite(value), Status.BAD_INPUT))


def over_keys(draw: Callable[[Array], T], keys: Array, batch_size: int | None) -> T:
    """``vmap`` over the keys, ``batch_size`` at a time; None takes all at once."""
    if batch_size is None:
        return jax.vmap(draw)(keys)
    result: T = lax.map(draw, keys, batch_size=None if batch_size == 1 else batch_size)
    return result


@functools.partial(
    jax.jit, static_argnames=("method", "split", "repeats", "batch_size", "capacity")
)
def pairs_bootstrap(
    keys: Array,
    sample: Sample,
    method: str = "matching",
    *,
    split: str = "crossfit",
    repeats: int = 1,
    batch_size: int | None = None,
    capacity: Capacity | None = None,
) -> Draws:
    """The paper's bootstrap: one resample of rows or clusters for each key.

    ``sample`` comes from ``prepare``. Draws are vmapped ``batch_size`` at a time, which
    bounds the memory; None takes all at once. 1 is fastest on a CPU.
    """
    check_method(method)
    urn, room = fill_urn(sample, method), capacity or Capacity()
    shortcuts = Shortcuts(Ties.RARE if batch_size == 1 else Ties.ANY)
    return over_keys(
        lambda key: pairs_draw(key, urn, method, split, repeats, room, shortcuts),
        keys,
        batch_size,
    )


@functools.partial(jax.jit, static_argnames=("batch_size",))
def wild_bootstrap(
    keys: Array,
    estimate: ArrayLike,
    influence: ArrayLike,
    clusters: ArrayLike | None = None,
    *,
    batch_size: int | None = None,
) -> Draws:
    """The estimate plus its influence values under random signs, once for each key.

    ``clusters`` holds numbers in [0, n); the rows of a cluster share a sign.
    """
    values = jnp.asarray(influence)
    if clusters is not None:
        values = cluster_sums(values, jnp.asarray(clusters))
    centre = jnp.asarray(estimate, values.dtype)
    return over_keys(lambda key: wild_draw(key, centre, values), keys, batch_size)
