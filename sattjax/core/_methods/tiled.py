"""The pairs bootstrap of "smooth", "robust" and "adaptive", for a tile of draws at once.

A draw refits the score regression and the controls' regression on a resample. ``_tuned/tiles.py``
gives their Gram matrices, and the rest is the small algebra here.
"""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._drift.resampled import FittedDrift
from .._drift.terms import DriftTerms
from .._kernels.arrays import Array, Shortcuts, map_in_turn, namespace, on_host
from .._kernels.indexing import sum_by
from .._kernels.linalg import dot, invert, mean, ratio, solve_ridge
from .._regression import knot_slots, place_knots
from .._sample.folds import unit_counts
from .._sample.sample import Sample, Status, solve_score, unless, worst
from .._splits import DrawInputs
from .._tuned.tiles import AcceleratorTile, Blocks, CpuTile
from .method import Drawn

T = TypeVar("T")


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Sizes:
    n_units: int
    knot_slots: int


class Tiled(NamedTuple):
    """What the draws share, for one arm and one outcome."""

    controls: Blocks
    others: Blocks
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
    #: With shocks: as in ``RandomEffects``, and each group's cell if it has only one.
    discount: Array | None = None
    group_cell: Array | None = None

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
        group = discount = group_cell = None
        if drift is not None:
            cell, lines = _cells(sample, drift.terms)
        if drift is not None and drift.shocks is not None:
            group, discount = drift.shocks.label, drift.shocks.discount
            if on_host(group):  # NumPy can count the groups, and so leave less room for them.
                labels = np.unique(group[rows.control])
                labels = np.pad(labels, (0, -len(labels) % 64), "edge")
                group, discount = np.searchsorted(labels, group), discount[labels]
            if not sample.cluster_labels:  # The groups are those of equal scores.
                sums, sizes = (
                    sum_by(v * rows.control, group, len(discount)) for v in (cell, 1 + 0 * cell)
                )
                group_cell = (sums // xp.maximum(sizes, 1)).astype(np.int32)
        return cls(
            controls=Blocks.of(sample, rows.control, cell, len(lines), group),
            others=Blocks.of(sample, ~rows.control & (rows.weight > 0), cell, len(lines), None),
            lines=lines,
            sizes=_Sizes(sample.n_units, knot_slots(len(cell))),
            strata=sample.strata,
            gamma=sample.gamma,
            x_metric=sample.x_basis.metric,
            z_metric=sample.z_basis.metric,
            sign=sample.sign,
            status=sample.status,
            drift=drift and drift._replace(terms=None, shocks=None),
            discount=discount,
            group_cell=group_cell,
        )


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
    controls, others, lines, drift = tiled.controls, tiled.others, tiled.lines, tiled.drift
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
    gram, n_controls = tile.moments(controls, to_residual, knots, lines)
    totals, centres = (
        tile.totals(others, to_residual, knots, lines),
        ratio(gram[:, 0], gram[:, :1, 0]),
    )
    weight = gram[:, 0, 0]
    if (discount := tiled.discount) is not None:
        shocks = controls, to_residual, knots, lines, discount, tiled.group_cell
        gram = lax.cond(
            discount.max() > 0, lambda: gram - tile.taken_by_shocks(*shocks), lambda: gram
        )

    def finish(own: tuple[Array, ...]) -> Array:
        key, gram, totals, centres, weight = own
        return _mean_error(key, tiled, gram, totals, centres, weight)

    estimates = over_draws(finish, (keys, gram, totals, centres, weight))
    status = unless((totals[:, 0] > 0) & (n_controls >= 2), Status.EMPTY_ARM)
    return Drawn(estimates, worst(status, tiled.status), totals[:, 0])


def _all_at_once(function: Callable[[Any], T], items: Any) -> T:
    return jax.vmap(function)(items)


def _mean_error(
    key: Array, tiled: Tiled, gram: Array, totals: Array, centres: Array, weight: Array
) -> Array:
    """The treated rows' mean error from one resample's regression, plus a draw of any drift.

    Tau comes from the whole sample's posterior, since a resample would take its repeated rows for
    drift. The knots keep their places too, and the shocks their size.
    """
    d, drift, size = len(tiled.x_metric), tiled.drift, len(gram)
    # From 1, q, x, y and the rest, to the order of ``DriftDesign`` and then y. Centring makes a
    # covariate that is constant among these controls vanish, so that it gets no coefficient.
    order = np.r_[2 : d + 2, 0, d + 3 : size, d + 2]
    shift = jnp.pad(centres[2 : d + 2], (0, size - 1 - d))
    rows = gram[order] - shift[:, None] * gram[:1]
    gram = rows[:, order] - rows[:, :1] * shift[None, :]
    means = ratio(totals[order], totals[0]) - shift

    if drift is not None:
        # The drift's terms and y come last, and stay as they are.
        kept = tiled.lines.shape[2] + 1
        mix = jnp.concatenate([drift.free, drift.shrunk])
        mix = mix[: len(mix) + 1 - kept, : size - 1 - kept]

        def mixed(values: Array) -> Array:
            return jnp.concatenate([dot(mix, values[:-kept]), values[-kept:]])

        gram, means = mixed(mixed(gram).T), mixed(means)
    k = len(gram) - 1 if drift is None else len(drift.free)
    # A ramp whose knot is not used is zero, and counts as padding.
    metric = jnp.append(tiled.x_metric, jnp.diagonal(gram)[d:k] != 0)
    fitted = dot(gram[k:, :k], invert(gram[:k, :k], metric, weight))
    left = means[k:] - dot(fitted, means[:k])
    if drift is None:
        return left[-1]
    index, error = drift.errors.draw(key, stream=(tiled.sign < 0).astype(np.int32))
    net, penalty = (
        gram[k:, k:] - dot(fitted, gram[:k, k:]),
        drift.penalties[index % len(drift.penalties)],
    )
    return left[-1] - dot(left[:-1], solve_ridge(net[:-1, :-1], penalty, net[:-1, -1])) + error
