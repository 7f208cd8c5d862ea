"""The pairs bootstrap of the methods that fit a spline regression, for a tile of draws at once.

A draw refits the score regression and the controls' regression on a resample. ``_tuned/tiles.py``
gives their Gram matrices, and the rest is the small algebra here.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._drift.random_effects import RandomEffects
from .._drift.resampled import FittedDrift
from .._drift.terms import DriftTerms
from .._kernels.arrays import Array, Shortcuts, map_in_turn, namespace, on_host
from .._kernels.indexing import sum_by
from .._kernels.linalg import dot, invert, mean, ratio
from .._regression import knot_slots, place_knots
from .._sample.folds import unit_counts
from .._sample.sample import Sample, Status, solve_score, unless, worst
from .._splits import DrawInputs
from .._tuned.tiles import AcceleratorTile, Blocks, CpuTile, Tile
from .method import Drawn

T = TypeVar("T")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Sizes:
    n_units: int
    knot_slots: int
    #: The design's columns that the last terms with a prior are multiples of, and no others use.
    only_scaled: tuple[int, int]


class _Rows(NamedTuple):
    """The controls, or all the other rows, in blocks."""

    blocks: Blocks
    #: With random effects: as in ``RandomEffects``, and each group's cell if it has only one.
    discount: Array | None = None
    group_cell: Array | None = None

    @classmethod
    def of(
        cls, sample: Sample, chosen: Array, cell: Array, n_cells: int, shocks: RandomEffects | None
    ) -> "_Rows":
        if shocks is None:
            return cls(Blocks.of(sample, chosen, cell, n_cells, None))
        xp, group, discount, group_cell = namespace(cell), shocks.label, shocks.discount, None
        if on_host(group):  # NumPy can count the groups, and so leave less room for them.
            labels = np.unique(group[chosen])
            labels = np.pad(labels, (0, -len(labels) % 64), "edge")
            group, discount = np.searchsorted(labels, group), discount[labels]
        if not sample.cluster_labels:  # The groups are those of equal scores.
            sums, sizes = (sum_by(v * chosen, group, len(discount)) for v in (cell, 1 + 0 * cell))
            group_cell = (sums // xp.maximum(sizes, 1)).astype(np.int32)
        return cls(Blocks.of(sample, chosen, cell, n_cells, group), discount, group_cell)

    def moments(self, tile: Tile, *terms: Any) -> tuple[Array, Array, Array]:
        """Each draw's Gram matrix by generalised least squares, its plain totals, and its rows."""
        gram, n_rows = tile.moments(self.blocks, *terms)
        if (discount := self.discount) is None:
            return gram, gram[:, 0], n_rows

        def less_shocks() -> Array:
            return gram - tile.taken_by_shocks(self.blocks, *terms[:3], discount, self.group_cell)  # type: ignore[call-arg]

        return lax.cond(discount.max() > 0, less_shocks, lambda: gram), gram[:, 0], n_rows


class Tiled(NamedTuple):
    """What the draws share, for one arm and one outcome."""

    controls: _Rows
    others: _Rows
    #: Each term of the drift as a line in q, in each cell: see ``Tile.moments``.
    lines: Array
    sizes: _Sizes
    #: As in ``Sample``.
    strata: Array
    gamma: Array
    x_metric: Array
    z_metric: Array
    sign: Array
    status: Array
    #: Where drift is allowed for. Its terms are left out, since ``lines`` stands for them.
    drift: FittedDrift | None = None

    @property
    def sorts(self) -> bool:
        """Whether each draw sorts its residuals, to place its own knots."""
        return self.drift is None

    @classmethod
    def of(cls, inputs: DrawInputs) -> "Tiled":
        """From what the method's own draw would take."""
        sample, drift = inputs.sample, inputs.drift
        rows, xp = sample.rows, namespace(sample.rows.q)
        cell, lines = xp.zeros(len(rows.q), np.int32), xp.zeros((1, 2, 0), rows.q.dtype)
        samples: list[Sample] = [sample, sample]
        shocks: list[RandomEffects | None] = [None, None]
        first = size = 0
        if drift is not None:
            cell, lines = _cells(sample, drift.terms)
            first = drift.free.shape[1] - len(drift.terms.unseen)
            size = len((drift.terms if len(drift.arms) == 1 else drift.terms.shared).unseen)
            samples = _with_further_terms(sample, drift.terms)
            shocks[: len(drift.arms)] = (arm.shocks for arm in drift.arms)
            arms = tuple(arm._replace(shocks=None) for arm in drift.arms)
            drift = drift._replace(terms=None, arms=arms)
        others = ~rows.control & (rows.weight > 0)
        return cls(
            controls=_Rows.of(samples[0], rows.control, cell, len(lines), shocks[0]),
            others=_Rows.of(samples[1], others, cell, len(lines), shocks[1]),
            lines=lines,
            sizes=_Sizes(sample.n_units, knot_slots(len(cell)), (first, first + size)),
            strata=sample.strata,
            gamma=sample.gamma,
            x_metric=sample.x_basis.metric,
            z_metric=sample.z_basis.metric,
            sign=sample.sign,
            status=sample.status,
            drift=drift,
        )


def _with_further_terms(sample: Sample, terms: DriftTerms) -> list[Sample]:
    """The terms that are no lines in q follow x, in each arm. The controls have no late bends."""
    xp, x, samples = namespace(sample.rows.q), sample.rows.x, []
    for block in (terms.index_curve, terms.seen_late):
        x = x if block is None else xp.concatenate([x, block.at(*block.inputs)])
        samples.append(sample.with_rows(x=x))
    return samples


def tile_size(n_units: int) -> int:
    """How many draws a CPU makes together. Their counts should stay in its cache."""
    return 32 if n_units <= 1 << 17 else 16


def _cells(sample: Sample, terms: DriftTerms) -> tuple[Array, Array]:
    """Each row's cell, and the terms as lines in q in each."""
    rows, xp, hinges = sample.rows, namespace(sample.rows.q), terms.shared.hinges
    q = rows.q - mean(rows.q, rows.weight)
    per_q = ratio(mean(hinges.x * q, rows.weight), mean(q * q, rows.weight))
    at_zero = mean(hinges.x - per_q * rows.q, rows.weight)
    slopes, intercepts = hinges.lines_by_interval()
    cell = hinges.interval.astype(np.int32)
    lines = xp.stack([intercepts + at_zero * slopes, per_q * slopes], axis=1)
    if terms.own is not None:  # The own drift's terms are the same lines, under the rule alone.
        cell = cell + len(lines) * xp.asarray(terms.own.rows, np.int32)
        lines = xp.concatenate([xp.concatenate([lines, size * lines], axis=2) for size in (0, 1)])
    if terms.step is not None:
        cell = cell + len(lines) * xp.asarray(rows.past_cutoff, np.int32)
        level = np.broadcast_to(np.eye(2, 1, dtype=lines.dtype), (len(lines), 2, 1))
        lines = xp.concatenate([xp.concatenate([lines, size * level], axis=2) for size in (0, 1)])
    return cell, lines


def tiled_draws(keys: Array, tiled: Tiled, is_batched: bool, shortcuts: Shortcuts) -> Drawn:
    """One draw for each key."""
    controls, others, lines, drift = (
        tiled.controls.blocks,
        tiled.others.blocks,
        tiled.lines,
        tiled.drift,
    )
    over_draws = _all_at_once if is_batched else map_in_turn
    counts = over_draws(lambda key: unit_counts(key, tiled.strata, tiled.sizes.n_units), keys)
    tile = AcceleratorTile(counts.T) if is_batched else CpuTile(counts.T)

    # Regress the score on each resample. Its moments come in the order 1, q, z.
    order = np.r_[0, 2 : len(tiled.gamma) + 2, 1]
    moments = (tile.score_moments(controls) + tile.score_moments(others))[:, order][:, :, order]
    score = over_draws(lambda own: solve_score(own, tiled.z_metric, tiled.gamma), moments)
    to_residual = jnp.column_stack([-score.intercept, jnp.ones_like(score.intercept), -score.gamma])

    if drift is None:
        knots = over_draws(
            lambda pair: place_knots(pair[0], pair[1], tiled.sizes.knot_slots, shortcuts),
            tile.residuals(controls, to_residual),
        )
    else:
        knots = jax.tree.map(lambda part: part[None], drift.knots)
    terms = to_residual, knots, lines
    gram, sums, n_controls = tiled.controls.moments(tile, *terms)
    fitted = [(gram, sums)]
    if drift and len(drift.arms) == 2:
        fitted.append(tiled.others.moments(tile, *terms)[:2])
    totals = fitted[1][1] if len(fitted) == 2 else tile.totals(others, *terms)

    def finish(own: tuple[Any, ...]) -> Array:
        return _mean_error(own[0], tiled, *own[1:])

    estimates = over_draws(finish, (keys, fitted, totals))
    status = unless((totals[:, 0] > 0) & (n_controls >= 2), Status.EMPTY_ARM)
    return Drawn(estimates, worst(status, tiled.status), totals[:, 0])


def _all_at_once(function: Callable[[Any], T], items: Any) -> T:
    return jax.vmap(function)(items)


def _mean_error(
    key: Array, tiled: Tiled, fitted: list[tuple[Array, Array]], totals: Array
) -> Array:
    """The treated rows' mean error from one resample's regression, plus a draw of any drift.

    ``fitted`` holds the Gram matrix and the totals of each arm that is fitted.
    """
    d, drift, moments = len(tiled.x_metric), tiled.drift, []
    n_columns = [rows.blocks.columns.shape[1] for rows in (tiled.controls, tiled.others)]
    means = ratio(totals, totals[0])[_design_order(d, n_columns[1], len(totals))]
    for number, (gram, sums) in enumerate(fitted):
        # Centring makes a covariate that is constant in these rows vanish, so that it gets no
        # coefficient. The columns that these rows lack are zero, and come just before y.
        order, lacking = _design_order(d, n_columns[number], len(gram)), len(totals) - len(gram)
        order = np.r_[order[:-1], np.full(lacking, len(gram)), order[-1]]
        gram = jnp.pad(gram, (0, min(lacking, 1)))
        shift = jnp.pad(ratio(sums[2 : d + 2], sums[0]), (0, len(order) - d))
        rows = gram[order] - shift[:, None] * gram[:1]
        gram, centred = rows[:, order] - rows[:, :1] * shift[None, :], means - shift
        k = len(gram) - 1
        if drift is not None:
            k, mix = len(drift.free), jnp.concatenate([drift.free, drift.arms[number].shrunk])
            mixed = functools.partial(_to_terms, mix, tiled.sizes.only_scaled)
            gram, centred = mixed(mixed(gram).T), mixed(centred[:, None])[:, 0]
        # A ramp whose knot is not used is zero, and counts as padding.
        metric = jnp.append(tiled.x_metric, jnp.diagonal(gram)[d:k] != 0)
        slopes = dot(gram[k:, :k], invert(gram[:k, :k], metric, sums[0]))
        moments.append(gram[k:, k:] - dot(slopes, gram[:k, k:]))
        if number == 0:
            left = centred[k:] - dot(slopes, centred[:k])
    return left[-1] if drift is None else drift.draw(key, tiled.sign, moments, left)


def _to_terms(mix: Array, only_scaled: tuple[int, int], values: Array) -> Array:
    """``mix @ values``, and then y. The last terms are multiples of a run of columns."""
    start, end = only_scaled
    others, first = np.r_[:start, end : mix.shape[1]], len(mix) - (end - start)
    scaled = jnp.diagonal(mix[first:, start:end])[:, None] * values[start:end]
    combined = dot(mix[:first, others], jnp.concatenate([values[:start], values[end:-1]]))
    return jnp.concatenate([combined, scaled, values[-1:]])


def _design_order(d: int, n_columns: int, size: int) -> np.ndarray:
    """From 1, q, x, any further terms, y and the rest, to the order of ``DriftDesign``, then y."""
    return np.asarray(np.r_[2 : d + 2, 0, n_columns:size, d + 2 : n_columns])
