"""Data made ready once: checked, whitened and put in canonical order."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from .._kernels.indexing import positions, take
from .._kernels.linalg import Basis, combine, dot, mean, ratio, whiten
from .._kernels.sorting import quantile
from .canonical import (
    ABSENT,
    CONTROL,
    LARGE,
    SCORE_ONLY,
    TREATED,
    order_clusters,
    order_rows,
    rough_residual,
)
from .score import regress_score
from .status import Status, unless


class Rows(NamedTuple):
    """Everything that belongs to a row. y and q are centred; x and z are whitened."""

    y: Array
    x: Array
    #: Shape (p, n): it is read in stored order, which is fastest a covariate at a time.
    z: Array
    q: Array
    #: The sampling weight, which is the row's weight in the score regression.
    weight: Array
    #: The row's weight in the mean over the treated: zero for controls and trimmed rows.
    target: Array
    control: Array

    @property
    def z_mean(self) -> Array:
        """The weighted mean of each line of z."""
        return ratio(dot(self.z, self.weight), jnp.sum(self.weight))


class Clusters(NamedTuple):
    """Each row's cluster, and the run of rows that each cluster occupies."""

    label: Array
    start: Array
    size: Array


class Sample(NamedTuple):
    """A prepared data set, made by ``prepare``. Its fields are internal, but for ``status``."""

    rows: Rows
    x_basis: Basis
    z_basis: Basis
    #: The whole sample's gamma, which a fold or a resample takes where z does not vary in it.
    gamma: Array
    #: The caller's number for each stored row.
    order: Array
    #: Where each stratum ends among the units, which are the clusters or else the rows.
    strata: Array
    clusters: Clusters | None
    #: Whether two rows of one arm have the same score and residual.
    tied: Array
    status: Array

    @property
    def n_units(self) -> int:
        """The number of slots for clusters, or else for rows."""
        return len(self.order if self.clusters is None else self.clusters.size)

    def restore(self, values: Array) -> Array:
        """Per-row values, back in the caller's order."""
        return jnp.zeros_like(values).at[self.order].set(values, unique_indices=True)


def as_floats(**arrays: tuple[ArrayLike, int]) -> list[Array]:
    """Arrays of one float type and one length, each with the stated number of axes."""
    values = [jnp.asarray(value) for value, _ in arrays.values()]
    for (name, (_, axes)), value in zip(arrays.items(), values, strict=True):
        if value.ndim != axes or len(value) != len(values[0]):
            shape = "(n,)" if axes == 1 else "(n, d)"
            raise ValueError(
                f"{name} must have shape {shape}, with the same n as the other arrays; "
                f"it has shape {value.shape}."
            )
    floats = [value.dtype for value in values if jnp.issubdtype(value.dtype, jnp.floating)]
    dtype = max(floats, key=lambda kind: kind.itemsize) if floats else jnp.result_type(float)
    return [value.astype(dtype if dtype.itemsize >= 4 else jnp.float32) for value in values]


def unit_weights(weights: ArrayLike | None, like: ArrayLike) -> ArrayLike:
    """The weights, or a one for each row of ``like``."""
    if weights is not None:
        return weights
    # Without the barrier XLA folds these ones at compile time, for minutes on large data.
    ones: Array = lax.optimization_barrier(jnp.ones(jnp.shape(like)[:1], bool))
    return ones


def keep_rows(present: Array, *arrays: Array) -> list[Array]:
    """Zero the absent rows, so that whatever they hold cannot reach a sum."""
    return [jnp.where(present[:, None] if a.ndim == 2 else present, a, 0) for a in arrays]


def prepare(
    y: ArrayLike,
    x: ArrayLike,
    z: ArrayLike,
    q: ArrayLike,
    cutoff: ArrayLike = 0.0,
    weights: ArrayLike | None = None,
    *,
    treated: ArrayLike | None = None,
    clusters: ArrayLike | None = None,
    n_clusters: int | None = None,
    trim: ArrayLike | None = None,
    subset: ArrayLike | None = None,
) -> Sample:
    """Check, whiten and order a data set for ``pairs_bootstrap``.

    The arguments are those of ``estimate_att``.
    """
    weights = unit_weights(weights, y)
    y, x, z, q, weight = as_floats(y=(y, 1), x=(x, 2), z=(z, 2), q=(q, 1), weights=(weights, 1))
    q = q - jnp.asarray(cutoff, q.dtype)
    treated = q >= 0 if treated is None else jnp.asarray(treated, bool)
    present = weight > 0
    used = present if subset is None else present & jnp.asarray(subset, bool)
    (y, x), (z, q) = keep_rows(used, y, x), keep_rows(present, z, q)
    raw_z, raw_q = lax.stop_gradient((z, q))
    sound = jnp.all(weight >= 0) & jnp.isfinite(sum(jnp.sum(a) for a in (y, x, z, q, weight)))
    count = present.astype(y.dtype)
    y, q = (
        jnp.where(rows, a - lax.stop_gradient(mean(a, rows.astype(a.dtype))), 0)
        for a, rows in ((y, used), (q, present))
    )
    weight = ratio(weight * count, lax.stop_gradient(mean(weight, count)))
    (x, x_basis), (z, z_basis) = whiten(x, used), whiten(z, present)
    z = z.T
    line = regress_score(*lax.stop_gradient((z, q, weight)), z_basis.metric)
    residual = lax.stop_gradient(line.residual(z, q))
    control, treated = used & ~treated, used & treated
    stratum = jnp.where(treated, TREATED, jnp.where(present, SCORE_ONLY, ABSENT))
    stratum = jnp.where(control, CONTROL, stratum).astype(jnp.int32)
    if trim is not None:
        low, high = quantile(residual, control, jnp.asarray([trim, 1 - trim], y.dtype))
        margin = 64 * jnp.finfo(y.dtype).eps * (high - low)
        treated &= (residual >= low - margin) & (residual <= high + margin)
    rows = Rows(y, x, z, q, weight, jnp.where(treated, weight, 0), control)

    breakers = _tie_breakers(rows, residual, x_basis, z_basis)
    groups = None
    if clusters is None:
        if len(y) >= LARGE:
            rough = rough_residual(raw_z, raw_q, dot(z_basis.matrix, line.gamma), present)
            large = jnp.sum(present) >= LARGE
            q, breakers[0] = jnp.where(large, rough, q), jnp.where(large, q, residual)
        order, tied = order_rows(stratum, q, breakers)
    else:
        label, slots = jnp.asarray(clusters, jnp.int32), n_clusters or len(y)
        sound &= jnp.all(~present | ((label >= 0) & (label < slots)))
        order, tied = order_rows(stratum, q, [*breakers, label.astype(y.dtype)])
        order, label, stratum = order_clusters(order, stratum, label, slots)
        size = jax.ops.segment_sum(jnp.ones_like(label), label, slots)
        groups = Clusters(label, jnp.cumsum(size, dtype=jnp.int32) - size, size)
    strata = jnp.sum(stratum[None, :] <= positions(4)[:, None], axis=1, dtype=jnp.int32)
    both_arms = (jnp.sum(treated) >= 2) & (jnp.sum(control) >= 2)
    status = jnp.maximum(unless(sound, Status.BAD_INPUT), unless(both_arms, Status.EMPTY_ARM))
    rows = jax.tree.map(lambda values: take(values, order), rows._replace(z=z.T))
    rows = rows._replace(z=rows.z.T)
    return Sample(rows, x_basis, z_basis, line.gamma, order, strata, groups, tied, status)


def _tie_breakers(rows: Rows, residual: Array, x_basis: Basis, z_basis: Basis) -> list[Array]:
    """What orders rows of equal score, by quantities that ignore the covariates' units and order.

    Only the last depends on the order of the columns. It is reached in exactly
    balanced designs, where different rows have the same leverage.
    """

    def blend(columns: Array, basis: Basis) -> Array:
        # Rows of the basis are scaled to unit length, which removes the columns' units.
        length = jnp.sqrt(jnp.sum(basis.matrix**2, axis=1))
        mix = jnp.sqrt(jnp.arange(2, 2 + len(length), dtype=length.dtype))
        return combine(columns, jnp.sum(basis.matrix * ratio(mix, length)[:, None], axis=0))

    leverage = jnp.sum(rows.x**2, axis=1) + 0.37 * jnp.sum(rows.z**2, axis=0)
    blended = blend(rows.x, x_basis) + 0.37 * blend(rows.z.T, z_basis)
    return [residual, leverage, rows.weight, rows.y, blended]
