"""Small least-squares algebra that survives lost rank and bad scaling."""

import contextlib
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.linalg import cho_solve

from .arrays import (
    Alike,
    Array,
    add_up,
    in_any_lane,
    namespace,
    on_host,
    stop_gradient,
    unbatched_on_cpu,
    vmap,
)
from .blocks import map_rows, sum_rows
from .reductions import sum_of

#: Up to this many columns, a written-out sum beats XLA's reduction over a short axis.
_UNROLLED = 8


def dot(a: Array, b: Array) -> Array:
    """``a @ b`` in full precision: GPUs would otherwise round float32 inputs to TF32."""
    if on_host(a) and on_host(b):
        return a @ b
    if 0 < a.size == b.size == a.shape[-1] == b.shape[0] and max(a.ndim, b.ndim) <= 2:  # A number.
        return sum_of(jnp.ravel(a) * jnp.ravel(b)).reshape(a.shape[:-1] + b.shape[1:])
    return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)


def short_dot(a: Array, b: Array) -> Array:
    """``a @ b`` for matrices, over a few terms. Written out, it joins the kernel that uses it."""
    if on_host(a) and on_host(b):
        return a @ b
    return add_up(a[..., :, j, None] * b[..., None, j, :] for j in range(a.shape[-1]))


def gram(a: Alike, b: Alike) -> Alike:
    """``a' b``, summing over the first axis."""
    if on_host(a) and on_host(b):
        return a.T @ b
    found: Any = lax.dot_general(a, b, (((0,), (0,)), ((), ())), precision=lax.Precision.HIGHEST)
    return found


def combine(columns: Array, coefficients: Array) -> Array:
    """``columns @ coefficients``, which JAX rounds alike in every row so that equal rows tie."""
    if on_host(columns):
        return columns @ coefficients
    if not 0 < len(coefficients) <= _UNROLLED:
        return jnp.sum(columns * coefficients[None, :], axis=1)
    terms = [columns[:, j] * coefficients[j] for j in range(len(coefficients))]
    return sum(terms[1:], terms[0])


def fitted_values(coefficients: Array, variables: Array) -> Array:
    """``coefficients @ variables``, rounded so that equal rows still tie."""
    # Only float64 has the slack for a product's rounding, which can differ between equal rows.
    if variables.dtype == np.float64:
        return dot(coefficients, variables)
    return combine(variables.T, coefficients)


def ratio(top: Array, bottom: Array) -> Array:
    """``top / bottom``, with a finite value and gradient where ``bottom`` is zero."""
    return top / namespace(bottom).where(bottom == 0, 1, bottom)


def root(values: Array) -> Array:
    """The square root, with a finite gradient at zero. Below zero it is zero."""
    if on_host(values):
        return np.sqrt(np.maximum(values, 0))
    return jnp.where(values <= 0, 0, jnp.sqrt(jnp.where(values <= 0, 1, values)))


def mean(values: Array, weight: Array) -> Array:
    """The weighted mean along the last axis."""
    return ratio(dot(values, weight), sum_of(weight))


class Basis(NamedTuple):
    """The map from raw columns to whitened ones: ``(raw - centre) @ matrix``."""

    centre: Array
    matrix: Array
    #: Squared length of each whitened direction in standardised coefficients. Zero marks a
    #: column that is only padding.
    metric: Array


def whiten(columns: Array, present: Array) -> tuple[Array, Basis]:
    """Centre, scale and orthogonalise the present rows. Redundant directions become zero.

    Estimates do not depend on the basis, so no gradient flows through its choice.
    """
    xp, eps = namespace(columns), np.finfo(columns.dtype).eps
    weight, variables = present.astype(columns.dtype), stop_gradient(columns).T
    # Starting from a real row makes a constant column exactly zero, whatever its offset.
    origin = variables[:, xp.argmax(present)]
    sums = sum_rows(lambda w, block: dot(block - origin[:, None], w), weight, variables)
    centre = origin + ratio(sums, sum_of(weight))

    def centred(w: Array, block: Array) -> Array:
        return (block - centre[:, None]) * w[None, :]

    products = sum_rows(lambda *rows: gram(*[centred(*rows).T] * 2), weight, variables)
    covariance = ratio(products, sum_of(weight))
    spread = xp.sqrt(xp.diagonal(covariance))
    scale = xp.where(spread > 2 * eps * xp.abs(centre), ratio(xp.ones_like(spread), spread), 0)
    values, vectors = eigh(covariance * xp.outer(scale, scale))
    kept = values > 200 * eps * xp.maximum(values[-1:], 1)
    metric = 1 / xp.where(kept, values, 1)
    matrix = scale[:, None] * vectors * xp.where(kept, xp.sqrt(metric), 0)[None, :]
    white = map_rows(lambda *rows: dot(matrix.T, centred(*rows)), weight, columns.T)
    return white.T, Basis(centre, matrix, metric)


def invert(matrix: Array, metric: Array, total: Array) -> Array:
    """A generalised inverse of the Gram matrix of whitened columns with weight ``total``.

    Of all least-squares solutions it gives the shortest under ``metric``, so a
    column that does not vary in these rows gets coefficient zero.
    """
    if on_host(matrix):
        return _invert_at_once(matrix, metric, total)
    padding = metric == 0
    matrix, metric = matrix + jnp.diag(jnp.where(padding, total, 0)), jnp.where(padding, 1, metric)
    return _invert(matrix, metric, total)


def _invert_at_once(matrix: Array, metric: Array, total: Array) -> Array:
    """``invert`` in NumPy, which has no columns of padding, and takes stacks too."""
    with contextlib.suppress(np.linalg.LinAlgError):
        half = np.linalg.inv(np.linalg.cholesky(matrix))
        inverse = half.swapaxes(-1, -2) @ half
        if _is_sound(_traces(inverse, matrix), total).all():
            return inverse
    if matrix.ndim == 2:
        return _shortest_inverse(matrix, metric, total)
    return np.array([_invert_at_once(m, metric, t) for m, t in zip(matrix, total, strict=True)])


@jax.custom_jvp
def _invert(matrix: Array, metric: Array, total: Array) -> Array:
    """``invert`` in JAX, by Cholesky's factor unless the rank is lost."""
    if len(matrix) == 0:
        return matrix
    inverse = _inverse_by_cholesky(matrix)
    traces = _traces(inverse, matrix)

    def with_care() -> Array:
        shortest = _shortest_inverse(matrix, metric, total)
        return jnp.where(_is_sound(traces, total), inverse, shortest)

    return lax.cond(in_any_lane(~_is_sound(traces, total)), with_care, lambda: inverse)


@_invert.defjvp
def _invert_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    # The derivative of eigh is infinite at repeated eigenvalues, which whitening creates.
    inverse = _invert(*primals)
    return inverse, -dot(inverse, dot(tangents[0], inverse))


@unbatched_on_cpu
def _inverse_by_cholesky(matrix: jax.Array) -> Array:
    factor, eye = (
        lax.linalg.cholesky(matrix, symmetrize_input=False),
        jnp.eye(len(matrix), dtype=matrix.dtype),
    )
    return gram(*[lax.linalg.triangular_solve(factor, eye, left_side=True, lower=True)] * 2)


def _traces(inverse: Array, matrix: Array) -> Array:
    return namespace(matrix).stack([inverse, matrix]).trace(0, -2, -1)


def _is_sound(traces: Array, total: Array) -> Array:
    # The traces bound the extreme eigenvalues. A failed factor is NaN, and fails this test.
    return traces[0] * _floor(traces[1], total) < 1


def _floor(largest: Array, total: Array) -> Array:
    """The eigenvalue below which a direction counts as not varying."""
    return np.finfo(largest.dtype).eps ** (2 / 3) * namespace(largest).maximum(largest, total)


def _shortest_inverse(matrix: Array, metric: Array, total: Array) -> Array:
    """The inverse in the directions that vary, made orthogonal under ``metric`` to the others."""
    xp, (values, vectors) = namespace(matrix), eigh(matrix)
    if len(matrix) == 0:
        return matrix
    kept = values > _floor(values[-1], total)
    scaled = vectors * xp.sqrt(metric[:, None] / xp.where(kept, values, 1)[None, :])
    # The directions that do not vary come first, so the later axes are orthogonal to them.
    axes, parts = np.linalg.qr(scaled) if on_host(scaled) else _qr(scaled)
    half = dot(axes, xp.where(kept[:, None], parts, 0))
    return dot(half, half.T) / xp.sqrt(metric[:, None] * metric[None, :])


@unbatched_on_cpu
def _qr(matrix: jax.Array) -> tuple[Array, Array]:
    axes, parts = lax.linalg.qr(matrix)
    return axes, parts


def eigh(matrix: Array) -> tuple[Array, Array]:
    """Rising eigenvalues, and eigenvectors in columns, from the lower triangle, with no gradient.

    NumPy also takes a stack of matrices.
    """
    if matrix.shape[0] == 0:
        return namespace(matrix).zeros(0, matrix.dtype), matrix
    if on_host(matrix):
        if not np.isfinite(matrix).all():  # As JAX does, where NumPy would raise.
            return np.full(matrix.shape[:-1], np.nan), np.full(matrix.shape, np.nan)
        return np.linalg.eigh(matrix)
    return _eigh(stop_gradient(matrix))


@unbatched_on_cpu
def _eigh(matrix: jax.Array) -> tuple[Array, Array]:
    vectors, values = lax.linalg.eigh(matrix, symmetrize_input=False)
    return values, vectors


# Ridge regressions for a whole grid of penalties, at the cost of a few.
# The terms come in blocks, each with its own prior variance, and the grid holds every combination.
# One eigendecomposition of the last block serves all of its variances. For each of them the block
# is then eliminated (a Schur complement), and the blocks that remain are treated in the same way.


class _Elimination(NamedTuple):
    """One block, for each grid point of the blocks that were eliminated before it."""

    eigenvectors: Array
    #: The products of the remaining terms with each eigenvector.
    cross: Array
    #: For each of the block's variances, one over each penalised eigenvalue.
    shrinkage: Array


class Ridges(NamedTuple):
    """The matrices ``gram + diag(1 / variances[g])``, one for each grid point g."""

    gram: Array
    variances: Array
    eliminations: tuple[_Elimination, ...]
    #: The log determinant of ``I + gram @ diag(variances[g])``, without its gradient.
    log_dets: Array

    @classmethod
    def of(cls, gram: Array, blocks: Sequence[tuple[int, np.ndarray]]) -> "Ridges":
        """The ridges of blocks that each have a size, and a grid of the variances that it takes.

        The grid points are ordered as by ``grid_points``.
        """
        xp, blocks = namespace(gram), [(size, grid.astype(gram.dtype)) for size, grid in blocks]
        matrix, log_dets, eliminations = stop_gradient(gram)[None], xp.zeros(1, gram.dtype), []
        for size, grid in reversed(blocks):
            rest = matrix.shape[-1] - size
            values, eigenvectors = _stacked_eigh(matrix[:, rest:, rest:])
            values = xp.maximum(values, 0)[:, None, :]
            shrinkage = 1 / (values + 1 / grid[None, :, None])
            own = xp.log1p(values * grid[None, :, None]).sum(axis=2)
            log_dets = (log_dets[:, None] + own).reshape(-1)
            cross = dot(matrix[:, :rest, rest:], eigenvectors)[:, None]
            eliminations.append(_Elimination(eigenvectors[:, None], cross, shrinkage[:, :, None]))
            explained = dot(cross * shrinkage[:, :, None], cross.swapaxes(2, 3))
            matrix = (matrix[:, None, :rest, :rest] - explained).reshape(len(log_dets), rest, rest)
        sizes, grids = zip(*blocks, strict=True)
        points = zip(grids, grid_points(list(map(len, grids))), strict=True)
        variances = np.repeat(np.column_stack([grid[at] for grid, at in points]), sizes, axis=1)
        return cls(gram, xp.asarray(variances), tuple(eliminations), log_dets)

    def solve(self, vectors: Array) -> Array:
        """Each matrix's inverse times each vector, with shape (grid points, vectors, terms)."""
        vectors = namespace(vectors).broadcast_to(vectors, (len(self.variances), *vectors.shape))
        if on_host(vectors):
            return _solve(self.eliminations, vectors)
        # The derivative of eigenvectors is infinite at repeated eigenvalues. That of a solution
        # needs none of them.
        return lax.custom_linear_solve(
            lambda found: dot(found, self.gram[None]) + found / self.variances[:, None, :],
            vectors,
            lambda _, wanted: _solve(self.eliminations, wanted),
            symmetric=True,
        )

    def log_determinants(self) -> Array:
        """The log determinant of ``I + gram @ diag(variances[g])``, for each grid point."""
        return self.log_dets if on_host(self.gram) else _log_determinants(self)


def solve_ridge(gram: Array, penalty: Array, products: Array) -> Array:
    """The coefficients of one ridge regression, with this penalty on each term."""
    # The floor keeps the matrix definite where its rounding exceeds a small penalty.
    floor = 4 * np.finfo(gram.dtype).eps * gram.trace()
    matrix = gram + jnp.diag(jnp.maximum(penalty, floor))

    def solve(_: Any, wanted: Array) -> Array:
        """By Cholesky's factor, which needs no pivots, unless rounding defeats it even so."""
        found = _solve_by_cholesky(stop_gradient(matrix), wanted)
        has_failed = ~jnp.isfinite(found[0])

        def with_pivots() -> Array:
            careful = unbatched_on_cpu(jnp.linalg.solve)(stop_gradient(matrix), wanted)
            return jnp.where(has_failed, careful, found)

        return lax.cond(in_any_lane(has_failed), with_pivots, lambda: found)

    return lax.custom_linear_solve(
        lambda found: dot(matrix, found), products, solve, symmetric=True
    )


@unbatched_on_cpu
def _solve_by_cholesky(matrix: jax.Array, wanted: jax.Array) -> Array:
    factor = lax.linalg.cholesky(matrix, symmetrize_input=False)
    return cho_solve((factor, True), wanted)


def grid_points(n_values: Sequence[int]) -> np.ndarray:
    """For each block, which value it takes at each grid point. The first's changes fastest."""
    return np.indices(n_values[::-1]).reshape(len(n_values), -1)[::-1]


def _stacked_eigh(matrices: Array) -> tuple[Array, Array]:
    return eigh(matrices) if on_host(matrices) else vmap(eigh, matrices)


def _solve(eliminations: tuple[_Elimination, ...], vectors: Array) -> Array:
    (eigenvectors, cross, shrinkage), *later = eliminations
    shape, n_rest = vectors.shape, cross.shape[2]
    vectors = vectors.reshape(*shrinkage.shape[:2], -1, shape[2])
    own = _shared_dot(vectors[..., n_rest:], eigenvectors) * shrinkage
    if not later:
        return _shared_dot(own, eigenvectors.swapaxes(2, 3)).reshape(shape)
    rest = vectors[..., :n_rest] - _shared_dot(own, cross.swapaxes(2, 3))
    rest = _solve(tuple(later), rest.reshape(*shape[:2], n_rest)).reshape(rest.shape)
    own = _shared_dot(own - _shared_dot(rest, cross) * shrinkage, eigenvectors.swapaxes(2, 3))
    return namespace(own).concatenate([rest, own], axis=3).reshape(shape)


def _shared_dot(stack: Array, matrices: Array) -> Array:
    """``dot``, for matrices whose second axis has length one. NumPy would loop over that axis."""
    if not on_host(stack):
        return dot(stack, matrices)
    *outer, rows, size = stack.shape
    found = stack.reshape(outer[0], outer[1] * rows, size) @ matrices[:, 0]
    return found.reshape(*outer, rows, matrices.shape[-1])


@jax.custom_jvp
def _log_determinants(ridges: Ridges) -> Array:
    return ridges.log_dets


@_log_determinants.defjvp
def _log_determinants_jvp(primals: tuple[Ridges], tangents: tuple[Ridges]) -> tuple[Array, Array]:
    (ridges,), (change,) = primals, tangents
    inverses = ridges.solve(jnp.eye(len(ridges.gram), dtype=ridges.gram.dtype))
    return _log_determinants(ridges), (inverses * change.gram[None]).sum(axis=(1, 2))
