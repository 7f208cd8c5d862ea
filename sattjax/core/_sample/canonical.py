"""A canonical order of the rows, over which folds and resamples are drawn."""

from collections.abc import Callable

import jax
import numpy as np

from .._kernels.arrays import Array, either, namespace, on_host
from .._kernels.blocks import map_rows
from .._kernels.indexing import least_by, place, positions, take
from .._kernels.linalg import ratio
from .._kernels.sorting import quantise, sort_by_keys, sort_keys

#: Rows and clusters are stored by stratum: controls, mixed clusters, the treated, and then
#: those that inform only the score regression.
CONTROL, MIXED, TREATED, SCORE_ONLY, ABSENT = range(5)
#: From this many rows the data outgrow a CPU's cache, so rows are stored by residual:
#: those that a sorted fold reads one after another then lie close together.
LARGE = 1 << 17


def ranked(stratum: Array, rank: Array) -> Array:
    """One key that sorts by stratum, and then by a rank of 29 bits."""
    return stratum.astype(np.uint32) << 29 | rank.astype(np.uint32)


def rough_residual(z: Array, q: Array, gamma: Array, present: Array) -> Array:
    """Nearly the residual, and the same to the last bit in any order of the rows.

    Sums depend on that order, so the columns are scaled by their ranges and the
    coefficients are rounded. z has shape (covariates, rows).
    """
    xp = namespace(q)

    def reach(variables: Array) -> tuple[Array, Array]:
        where = present[None, :]
        low = xp.min(variables, axis=1, where=where, initial=np.inf)
        return low, xp.max(variables, axis=1, where=where, initial=-np.inf) - low

    (z_low, z_span), (q_low, q_span) = reach(z), reach(q[None])
    slopes = xp.round(ratio(gamma * z_span, q_span) * 2**16) / 2**16

    def block(q: Array, z: Array) -> Array:
        scaled = ratio(z - z_low[:, None], z_span[:, None]) - 0.5
        return ratio(q - q_low, q_span) - 0.5 - (scaled * slopes[:, None]).sum(axis=0)

    return map_rows(block, q, z)


def order_rows(
    stratum: Array, first: Array, second: Array, tie_breakers: Callable[[], list[Array]]
) -> tuple[Array, Array]:
    """Sort by stratum, by ``first``, by ``second``, and then by each tie-breaker in turn.

    Also returns whether any rows needed the tie-breakers.
    """
    xp, present = namespace(first), stratum != ABSENT

    def key(values: Array) -> Array:
        # In a balanced design many values are zero but for rounding, and zero divides two levels.
        size = xp.where(present, abs(values), 0)
        values = xp.where(size < 1024 * np.finfo(np.float64).eps * size.max(), 0, values)
        return quantise(values, present, 29).astype(np.uint32)

    def keys_of(*values: Array) -> list[Array]:
        # Stacked, they compile to one set of kernels.
        return list(map(key, values) if on_host(first) else jax.vmap(key)(xp.stack(values)))

    keys = keys_of(first, second)
    keys[0] = ranked(stratum, keys[0])
    order = sort_by_keys(positions(len(first), xp), keys)
    high, low = (take(values, order) for values in keys)
    tied = ((high[1:] == high[:-1]) & (low[1:] == low[:-1]) & (high[1:] >> 29 != ABSENT)).any()
    return either(
        tied, lambda: sort_by_keys(order, [*keys, *keys_of(*tie_breakers())]), lambda: order
    ), tied


def order_clusters(
    order: Array, stratum: Array, cluster: Array, n_clusters: int
) -> tuple[Array, Array, Array]:
    """Bring each cluster's rows together, clusters in order of stratum and first row.

    Returns the new order, the new number of each row's cluster, and each cluster's stratum.
    """
    xp, n = namespace(order), len(order)
    stratum = take(stratum, order)
    label = xp.where(stratum == ABSENT, n_clusters, take(cluster, order))
    first = least_by(positions(n, xp), label, n_clusters, n)
    low = least_by(stratum, label, n_clusters, ABSENT)
    high = -least_by(xp.where(stratum == SCORE_ONLY, CONTROL, -stratum), label, n_clusters, 0)
    kind = xp.where(low >= high, low, MIXED)
    _, by_rank = sort_keys(ranked(kind, first))
    number = xp.append(place(positions(n_clusters, xp), by_rank), np.int32(n_clusters))
    label, moved = sort_keys(take(number, label))
    return take(order, moved), label.astype(np.int32), take(kind, by_rank)
