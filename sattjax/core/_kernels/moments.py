"""Gram matrices of gathered rows, and fitted values, by the quickest route for each backend."""

import jax.numpy as jnp
import numpy as np
from jax import lax

from .arrays import Array, each, namespace, on_host, stored
from .indexing import take, take_lines
from .linalg import combine, dot, root
from .shortcuts import Shortcuts

#: Rows of each fold gathered at a time: few enough to stay in a core's cache.
_BLOCK = 2048
#: Up to this many lines, summing each pair's products beats a matrix product.
_PAIRED = 16


def weighted_lines(lines: Array, last: Array, weight: Array) -> Array:
    """A line of ones, ``lines`` and ``last``, each times the root of the weight."""
    scale = stored(root(weight)[None])
    return namespace(weight).concatenate([scale, scale * lines, scale * last[None]])


def fold_moments(
    lines: Array, last: Array, weight: Array, folds: Array, shortcuts: Shortcuts
) -> Array:
    """The Gram matrix of ``weighted_lines`` at each line of row numbers in ``folds``."""

    def moments(rows: Array) -> Array:
        share = (rows >= 0).astype(last.dtype)
        share = share if shortcuts.plain else share * take(weight, rows)
        table = weighted_lines(take_lines(lines, rows), take(last, rows), share)
        return line_products(stored(table)) if shortcuts.native else dot(table, table.T)

    if on_host(folds) or not shortcuts.native:
        return each(moments, folds)
    # The folds take turns, so in large data, where they are sorted, they share each read.
    steps = -(-folds.shape[1] // _BLOCK)
    padded = jnp.pad(folds, ((0, 0), (0, -folds.shape[1] % steps)), constant_values=-1)
    return lax.scan(
        lambda sums, blocks: (sums + lax.map(moments, blocks), None),
        jnp.zeros((len(folds), len(lines) + 2, len(lines) + 2), last.dtype),
        padded.reshape(len(folds), steps, -1).swapaxes(0, 1),
    )[0]


def line_products(lines: Array) -> Array:
    """``lines @ lines.T`` as sums of products, each pair once. It needs a native CPU loop."""
    k = len(lines)
    if k > _PAIRED:
        return dot(lines, lines.T)
    first, second = np.triu_indices(k)
    pair = np.zeros((k, k), np.int32)
    pair[first, second] = pair[second, first] = np.arange(len(first))
    left, right = (lines.at[side.astype(np.int32)].get(mode="clip") for side in (first, second))
    return jnp.sum(left * right, axis=1)[pair]


def fitted_lines(coefficients: Array, lines: Array) -> Array:
    """``coefficients @ lines``, rounded so that equal rows still tie."""
    # Only float64 has the slack for a product's rounding, which can differ between equal rows.
    return dot(coefficients, lines) if lines.dtype == np.float64 else combine(lines.T, coefficients)
