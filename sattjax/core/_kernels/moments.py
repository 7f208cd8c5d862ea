"""Gram matrices of gathered rows, and fitted values, by the quickest route for each backend."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import lax

from .arrays import Array, each, namespace, on_host, stored
from .indexing import take, take_last
from .linalg import combine, dot, gram, root
from .shortcuts import Shortcuts

#: Rows of each fold gathered at a time: few enough to stay in a core's cache.
_BLOCK = 2048
#: Up to this many lines, summing each pair's products beats a matrix product.
_PAIRED = 16


def weighted_variables(lines: Array, last: Array, weight: Array) -> Array:
    """A line of ones, ``lines`` and ``last``, each times the root of the weight."""
    scale = stored(root(weight)[None])
    return namespace(weight).concatenate([scale, scale * lines, scale * last[None]])


def fold_moments(
    lines: Array, last: Array, weight: Array, folds: Array, shortcuts: Shortcuts
) -> Array:
    """The Gram matrix of ``weighted_variables`` at each line of row numbers in ``folds``."""

    def moments(rows: Array) -> Array:
        share = (rows >= 0).astype(last.dtype)
        share = share if shortcuts.plain else share * take(weight, rows)
        table = weighted_variables(take_last(lines, rows), take(last, rows), share)
        return line_products(stored(table)) if shortcuts.native else dot(table, table.T)

    if on_host(folds) or not shortcuts.native:
        return each(moments, folds)
    return _in_blocks(moments, folds, -1, len(lines) + 2, last.dtype, _BLOCK)


def row_table(lines: Array, last: Array, weight: Array) -> Array:
    """``weighted_variables`` with each row's values side by side, for ``table_moments``.

    Zeros fill the columns to a multiple of four, and a last row, which the index -1 reads.
    """
    table = np.zeros((len(last) + 1, -(-(len(lines) + 2) // 4) * 4), last.dtype)
    table[:-1, : len(lines) + 2] = weighted_variables(lines, last, weight).T
    return table


def table_moments(table: Array, folds: Array) -> Array:
    """As ``fold_moments``. Rows in random order are fetched three times as fast from a table."""

    def moments(rows: Array) -> Array:
        return gram(*[stored(take(table, rows))] * 2)

    folds = namespace(folds).where(folds < 0, len(table) - 1, folds)
    if on_host(folds):
        return each(moments, folds)
    return _in_blocks(moments, folds, len(table) - 1, table.shape[1], table.dtype, _BLOCK // 4)


def _in_blocks(
    moments: Callable[[Array], Array], folds: Array, filler: int, k: int, dtype: Any, block: int
) -> Array:
    """The folds take turns, so in large data, where they are sorted, they share each read."""
    steps = -(-folds.shape[1] // block)
    padded = jnp.pad(folds, ((0, 0), (0, -folds.shape[1] % steps)), constant_values=filler)
    return lax.scan(
        lambda sums, blocks: (sums + lax.map(moments, blocks), None),
        jnp.zeros((len(folds), k, k), dtype),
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


def fitted_values(coefficients: Array, lines: Array) -> Array:
    """``coefficients @ lines``, rounded so that equal rows still tie."""
    # Only float64 has the slack for a product's rounding, which can differ between equal rows.
    return dot(coefficients, lines) if lines.dtype == np.float64 else combine(lines.T, coefficients)
