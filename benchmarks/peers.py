"""The cross-fitted pairs bootstrap in NumPy and in plain JAX, to compare with.

Neither handles ties or weights. The NumPy loop survives lost rank, and can draw clusters. Each
maker takes (y, x, z, q) and returns a function from a number of draws to their estimates.
"""

from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from typing import Any

import numpy as np

Runner = Callable[[int], np.ndarray]
_held: list[Any] = []


def _solve(gram: np.ndarray, moments: np.ndarray) -> np.ndarray:
    try:
        return np.linalg.solve(gram, moments)
    except np.linalg.LinAlgError:
        return np.linalg.lstsq(gram, moments)[0]


def numpy_draws(
    data: tuple[np.ndarray, ...], draws: int, seed: int, members: list[np.ndarray] | None = None
) -> np.ndarray:
    """A careful loop: each fold gathered once, normal equations, a sort and a binary search."""
    y, x, z, q = data
    rng, found = np.random.default_rng(seed), np.zeros(draws)
    for draw in range(draws):
        units = len(y if members is None else members)
        picks: Any = rng.integers(units, size=(3, units // 3))
        if members is not None:
            picks = [np.concatenate([members[g] for g in fold]) for fold in picks]
        folds = [(y[i], x.take(i, axis=0), z.take(i, axis=0), q[i]) for i in picks]
        for a in range(3):
            (_, _, z1, q1), (y2, x2, z2, q2), (y3, x3, z3, q3) = (
                folds[(a + k) % 3] for k in range(3)
            )
            gamma = _solve(z1.T @ z1, z1.T @ q1)
            controls = np.flatnonzero(q2 < 0)
            order = controls[np.argsort((q2 - z2 @ gamma)[controls])]
            dx = np.diff(x2.take(order, axis=0), axis=0)
            beta = _solve(dx.T @ dx, dx.T @ np.diff(y2[order]))
            eta, u = q3 - z3 @ gamma, y3 - x3 @ beta
            controls, treated = np.flatnonzero(q3 < 0), np.flatnonzero(q3 >= 0)
            order = controls[np.argsort(eta[controls])]
            midpoints = (eta[order[1:]] + eta[order[:-1]]) / 2
            found[draw] += (
                np.mean(u[treated] - u[order[np.searchsorted(midpoints, eta[treated])]]) / 3
            )
    return found


def with_intercept(
    y: np.ndarray, x: np.ndarray, z: np.ndarray, q: np.ndarray
) -> tuple[np.ndarray, ...]:
    """Contiguous rows, and a constant in z."""
    return tuple(map(np.ascontiguousarray, (y, x, np.column_stack([np.ones(len(y)), z]), q)))


def numpy_loop(*columns: np.ndarray, clusters: np.ndarray | None = None) -> Runner:
    """On one process."""
    data, members = with_intercept(*columns), None
    if clusters is not None:
        members = np.split(np.argsort(clusters), np.cumsum(np.bincount(clusters))[:-1])
    return lambda draws: numpy_draws(data, draws, 0, members)


def _hold(data: tuple[np.ndarray, ...]) -> None:
    from threadpoolctl import threadpool_limits

    _held.extend([data, threadpool_limits(1)])


def _half(job: tuple[int, int]) -> np.ndarray:
    return numpy_draws(_held[0], *job)


def numpy_two_processes(*columns: np.ndarray) -> Runner:
    """On two processes that keep the data between calls, with one BLAS thread each."""
    pool = ProcessPoolExecutor(2, get_context("spawn"), _hold, (with_intercept(*columns),))
    _held.append(pool)  # Python shuts down a live pool in good order.
    return lambda draws: np.concatenate(list(pool.map(_half, [(draws // 2, 0), (draws // 2, 1)])))


def obvious_jax(*columns: np.ndarray) -> Runner:
    """``argsort``, ``searchsorted`` and ``vmap``."""
    import jax
    import jax.numpy as jnp

    def draw(key: jax.Array, data: tuple[jax.Array, ...]) -> jax.Array:
        n = len(data[0])
        picks = jax.random.randint(key, (3, n // 3), 0, n)
        y, x, z, q = (column[picks] for column in data)
        total = 0.0
        for a, b, c in ((0, 1, 2), (1, 2, 0), (2, 0, 1)):
            eta = q - z @ jnp.linalg.solve(z[a].T @ z[a], z[a].T @ q[a])
            order = jnp.argsort(jnp.where(q[b] < 0, eta[b], jnp.inf))
            dx = jnp.diff(x[b, order], axis=0) * (q[b, order][1:, None] < 0)
            u = y[c] - x[c] @ jnp.linalg.solve(dx.T @ dx, dx.T @ jnp.diff(y[b, order]))
            places = jnp.where(q[c] < 0, eta[c], jnp.inf)
            order = jnp.argsort(places)
            nearest = jnp.searchsorted((places[order[1:]] + places[order[:-1]]) / 2, eta[c])
            total += jnp.mean(u - u[order[nearest]], where=q[c] >= 0) / 3
        return jnp.asarray(total)

    batch = max(1, 200_000 // len(columns[0]))
    run = jax.jit(lambda keys, data: jax.lax.map(lambda k: draw(k, data), keys, batch_size=batch))
    with jax.enable_x64(True):
        data = jax.device_put(with_intercept(*columns))

    def runner(draws: int) -> np.ndarray:
        with jax.enable_x64(True):
            return np.asarray(run(jax.random.split(jax.random.key(0), draws), data))

    return runner
