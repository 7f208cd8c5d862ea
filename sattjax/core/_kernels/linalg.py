"""Small least-squares algebra that survives lost rank and bad scaling."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

#: Up to this many columns, a written-out sum beats XLA's reduction over a short axis.
_UNROLLED = 8
#: Up to this many lines, summing each pair's products beats a matrix product.
_PAIRED = 16


def dot(a: Array, b: Array) -> Array:
    """``a @ b`` in full precision: GPUs would otherwise round float32 inputs to TF32."""
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def gram(a: Array, b: Array) -> Array:
    """``a' b``, summing over rows."""
    return lax.dot_general(a, b, (((0,), (0,)), ((), ())), precision=lax.Precision.HIGHEST)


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


def combine(columns: Array, coefficients: Array) -> Array:
    """``columns @ coefficients``, rounded alike in every row so that equal rows stay tied."""
    if not 0 < len(coefficients) <= _UNROLLED:
        return jnp.sum(columns * coefficients[None, :], axis=1)
    terms = [columns[:, j] * coefficients[j] for j in range(len(coefficients))]
    return sum(terms[1:], terms[0])


def ratio(top: Array, bottom: Array) -> Array:
    """``top / bottom``, with a finite value and gradient where ``bottom`` is zero."""
    return top / jnp.where(bottom == 0, 1, bottom)


def mean(values: Array, weight: Array) -> Array:
    """The weighted mean of a vector, or of each column of a matrix."""
    return ratio(gram(values, weight), jnp.sum(weight))


class Basis(NamedTuple):
    """The map from raw columns to whitened ones: ``(raw - centre) @ matrix``."""

    centre: Array
    matrix: Array
    #: Squared length of each whitened direction in standardised coefficients.
    metric: Array


def whiten(columns: Array, present: Array) -> tuple[Array, Basis]:
    """Centre, scale and orthogonalise the present rows. Redundant directions become zero.

    Estimates do not depend on the basis, so no gradient flows through its choice.
    """
    eps = jnp.finfo(columns.dtype).eps
    weight = present.astype(columns.dtype)
    fixed = lax.stop_gradient(columns)
    # Starting from a real row makes a constant column exactly zero, whatever its offset.
    origin = fixed[jnp.argmax(present)]
    centre = origin + mean(fixed - origin[None, :], weight)
    centred = (columns - centre[None, :]) * weight[:, None]
    fixed = lax.stop_gradient(centred)
    covariance = ratio(gram(fixed, fixed), jnp.sum(weight))
    spread = jnp.sqrt(jnp.diagonal(covariance))
    scale = jnp.where(spread > 2 * eps * jnp.abs(centre), ratio(jnp.ones_like(spread), spread), 0)
    values, vectors = _eigh(covariance * jnp.outer(scale, scale))
    kept = values > 200 * eps * jnp.max(values, initial=1)
    metric = 1 / jnp.where(kept, values, 1)
    matrix = scale[:, None] * vectors * jnp.where(kept, jnp.sqrt(metric), 0)[None, :]
    return dot(centred, matrix), Basis(centre, matrix, metric)


@functools.partial(jax.custom_jvp, nondiff_argnums=(3,))
def invert(matrix: Array, metric: Array, total: Array, native: bool = False) -> Array:
    """A generalised inverse of the Gram matrix of whitened columns with weight ``total``.

    Of all least-squares solutions it gives the shortest under ``metric``, so a
    column that does not vary in these rows gets coefficient zero. ``native`` is as in
    ``Shortcuts``: it first tries Cholesky's factor, which is cheaper than eigenvectors.
    """
    if not native or len(matrix) == 0:
        return _shortest_inverse(matrix, metric, total)
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    eye = jnp.eye(len(matrix), dtype=matrix.dtype)
    root = lax.linalg.triangular_solve(factor, eye, left_side=True, lower=True)
    inverse = gram(root, root)
    # The traces bound the extreme eigenvalues. A failed factor is NaN, and fails this test.
    sound = jnp.trace(inverse) * _floor(jnp.trace(matrix), total) < 1
    found: Array = lax.cond(
        sound, lambda: inverse, lambda: _shortest_inverse(matrix, metric, total)
    )
    return found


def _floor(largest: Array, total: Array) -> Array:
    """The eigenvalue below which a direction counts as not varying."""
    return jnp.asarray(jnp.finfo(largest.dtype).eps ** (2 / 3) * jnp.maximum(largest, total))


def _shortest_inverse(matrix: Array, metric: Array, total: Array) -> Array:
    values, vectors = _eigh(matrix)
    kept = values > _floor(jnp.max(values, initial=0), total)
    null = vectors * (~kept).astype(matrix.dtype)[None, :]
    pull = null * metric[:, None]
    scales, axes = _eigh(gram(null, pull) + jnp.diag(kept.astype(matrix.dtype)))
    slide = dot(dot(null, axes) / scales[None, :], dot(pull, axes).T)
    shortest = vectors - dot(slide, vectors)
    return dot(shortest * jnp.where(kept, 1 / jnp.where(kept, values, 1), 0)[None, :], shortest.T)


@invert.defjvp
def _invert_jvp(
    native: bool, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    # The derivative of eigh is infinite at repeated eigenvalues, which whitening creates.
    matrix, metric, total = primals
    inverse = invert(matrix, metric, total, native)
    return inverse, -dot(inverse, dot(tangents[0], inverse))


def _eigh(matrix: Array) -> tuple[Array, Array]:
    if matrix.shape[0] == 0:
        return jnp.zeros(0, matrix.dtype), matrix
    vectors, values = lax.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors
