"""Ridge regressions for a whole grid of penalties, at the cost of a few.

The terms come in blocks, each with its own prior variance, and the grid holds every combination.
One eigendecomposition of the last block serves all of its variances. For each of them the block
is then eliminated (a Schur complement), and the blocks that remain are treated in the same way.
"""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .arrays import Array, fixed, namespace, on_host, together, unbatched_on_cpu
from .linalg import dot, eigh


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
        """For blocks that each have a size, and a grid of the variances that it takes.

        The grid points are ordered as by ``grid_points``.
        """
        xp, blocks = namespace(gram), [(size, grid.astype(gram.dtype)) for size, grid in blocks]
        matrix, log_dets, eliminations = fixed(gram)[None], xp.zeros(1, gram.dtype), []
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
        """That of ``I + gram @ diag(variances[g])``, for each grid point."""
        return self.log_dets if on_host(self.gram) else _log_determinants(self)


def solve_ridge(gram: Array, penalty: Array, products: Array) -> Array:
    """The coefficients of one ridge regression, with this penalty on each term."""
    # The floor keeps the matrix definite where its rounding exceeds a small penalty.
    floor = 4 * np.finfo(gram.dtype).eps * gram.trace()
    matrix = gram + jnp.diag(jnp.maximum(penalty, floor))
    solve = functools.partial(unbatched_on_cpu(jnp.linalg.solve), fixed(matrix))
    return lax.custom_linear_solve(
        lambda found: dot(matrix, found), products, lambda _, wanted: solve(wanted), symmetric=True
    )


def grid_points(n_values: Sequence[int]) -> np.ndarray:
    """For each block, which value it takes at each grid point. The first's changes fastest."""
    return np.indices(n_values[::-1]).reshape(len(n_values), -1)[::-1]


def _stacked_eigh(matrices: Array) -> tuple[Array, Array]:
    return eigh(matrices) if on_host(matrices) else together(eigh, matrices)


def _solve(eliminations: tuple[_Elimination, ...], vectors: Array) -> Array:
    (eigenvectors, cross, shrinkage), *later = eliminations
    shape, n_rest = vectors.shape, cross.shape[2]
    vectors = vectors.reshape(*shrinkage.shape[:2], -1, shape[2])
    own = dot(vectors[..., n_rest:], eigenvectors) * shrinkage
    if not later:
        return dot(own, eigenvectors.swapaxes(2, 3)).reshape(shape)
    rest = vectors[..., :n_rest] - dot(own, cross.swapaxes(2, 3))
    rest = _solve(tuple(later), rest.reshape(*shape[:2], n_rest)).reshape(rest.shape)
    own = dot(own - dot(rest, cross) * shrinkage, eigenvectors.swapaxes(2, 3))
    return namespace(own).concatenate([rest, own], axis=3).reshape(shape)


@jax.custom_jvp
def _log_determinants(ridges: Ridges) -> Array:
    return ridges.log_dets


@_log_determinants.defjvp
def _log_determinants_jvp(primals: tuple[Ridges], tangents: tuple[Ridges]) -> tuple[Array, Array]:
    (ridges,), (change,) = primals, tangents
    inverses = ridges.solve(jnp.eye(len(ridges.gram), dtype=ridges.gram.dtype))
    return _log_determinants(ridges), (inverses * change.gram[None]).sum(axis=(1, 2))
