"""A canonical order of the rows, over which folds and resamples are drawn."""

import jax
import jax.numpy as jnp
from jax import Array, lax

from .._kernels.indexing import positions, take
from .._kernels.linalg import combine, ratio
from .._kernels.sorting import quantise, sort_keys

#: Rows and clusters are stored by stratum: controls, mixed clusters, the treated, and then
#: those that inform only the score regression.
CONTROL, MIXED, TREATED, SCORE_ONLY, ABSENT = range(5)
#: From this many rows the data outgrow a CPU's cache, so rows are stored by residual:
#: those that a sorted fold reads one after another then lie close together.
LARGE = 1 << 17


def ranked(stratum: Array, rank: Array) -> Array:
    """One key that sorts by stratum, and then by a rank of 29 bits."""
    return stratum.astype(jnp.uint32) << 29 | rank.astype(jnp.uint32)


def rough_residual(z: Array, q: Array, gamma: Array, present: Array) -> Array:
    """Nearly the residual, and the same to the last bit in any order of the rows.

    Sums depend on that order, so the columns are scaled by their ranges and the
    coefficients are rounded.
    """

    def scaled(values: Array, where: Array) -> tuple[Array, Array]:
        low = jnp.min(jnp.where(where, values, jnp.inf), axis=0, keepdims=True)
        span = jnp.max(jnp.where(where, values, -jnp.inf), axis=0, keepdims=True) - low
        return ratio(values - low, span) - 0.5, span[0]

    (z, z_span), (q, q_span) = scaled(z, present[:, None]), scaled(q, present)
    return q - combine(z, jnp.round(ratio(gamma * z_span, q_span) * 2**16) / 2**16)


def order_rows(stratum: Array, score: Array, tie_breakers: list[Array]) -> tuple[Array, Array]:
    """Sort by stratum, then by score, then by each tie-breaker in turn.

    Also returns whether any rows tie on both the score and the first tie-breaker.
    """
    present = stratum != ABSENT
    first, *rest = (quantise(values, present, 29) for values in (score, *tie_breakers))
    keys = jnp.stack([ranked(stratum, first), *(key.astype(jnp.uint32) for key in rest)])

    def passes(order: Array, count: Array | int) -> Array:
        # A radix sort: one stable pass for each key, the least significant first.
        def one(i: Array, order: Array) -> Array:
            return take(order, sort_keys(take(keys[count - 1 - i], order))[1])

        return lax.fori_loop(0, count, one, order)

    order = passes(positions(len(score)), 2)
    first, second = take(keys[0], order), take(keys[1], order)
    tied = (jnp.diff(first) == 0) & (jnp.diff(second) == 0) & (first[1:] >> 29 != ABSENT)
    return passes(order, jnp.where(jnp.any(tied), len(keys), 0)), jnp.any(tied)


def order_clusters(
    order: Array, stratum: Array, cluster: Array, n_clusters: int
) -> tuple[Array, Array, Array]:
    """Bring each cluster's rows together, clusters in order of stratum and first row.

    Returns the new order, the new number of each row's cluster, and each cluster's stratum.
    """
    n = len(order)
    stratum = take(stratum, order)
    label = jnp.where(stratum == ABSENT, n_clusters, take(cluster, order))
    first = jnp.minimum(jax.ops.segment_min(positions(n), label, n_clusters), n)
    low = jax.ops.segment_min(stratum, label, n_clusters)
    high = jax.ops.segment_max(
        jnp.where(stratum == SCORE_ONLY, CONTROL, stratum), label, n_clusters
    )
    kind = jnp.where(first == n, ABSENT, jnp.where(low >= high, low, MIXED))
    _, by_rank = sort_keys(ranked(kind, first))
    number = jnp.zeros(n_clusters + 1, jnp.int32).at[by_rank].set(positions(n_clusters))
    label, moved = sort_keys(take(number.at[-1].set(n_clusters), label))
    return take(order, moved), label.astype(jnp.int32), take(kind, by_rank)
