"""The cross-fitted pairs bootstrap in numba, on all cores, with a linear-time sort.

It does not handle ties, weights, clusters or lost rank.
"""

import numba
import numpy as np

from peers import Runner


@numba.njit(fastmath=True)
def _argsort(values: np.ndarray) -> np.ndarray:
    """A bucket pass and then insertion: several times as fast as numba's own argsort."""
    n, low = len(values), values.min()
    bucket = ((values - low) * ((2 * n - 1) / (values.max() - low))).astype(np.int32)
    start = np.zeros(2 * n + 1, np.int32)
    for b in bucket:
        start[b + 1] += 1
    for b in range(2 * n):
        start[b + 1] += start[b]
    order, keys = np.empty(n, np.int32), np.empty(n)
    for i in range(n):
        place = start[bucket[i]]
        order[place], keys[place] = i, values[i]
        start[bucket[i]] += 1
    for i in range(1, n):
        row, key, j = order[i], keys[i], i
        while j > 0 and keys[j - 1] > key:
            order[j], keys[j] = order[j - 1], keys[j - 1]
            j -= 1
        order[j], keys[j] = row, key
    return order


@numba.njit(fastmath=True)
def _regress(rows: np.ndarray) -> np.ndarray:
    """The line that leaves the residual of the last column on the others."""
    moments = rows.T @ rows
    return np.append(-np.linalg.solve(moments[:-1, :-1].copy(), moments[:-1, -1].copy()), 1.0)


@numba.njit(fastmath=True)
def _match(eta: np.ndarray, u: np.ndarray, q: np.ndarray) -> float:
    order = _argsort(eta)
    controls, treated = order[q[order] < 0], order[q[order] >= 0]
    places, total, j = eta[controls], 0.0, 0
    for i in treated:
        while j + 1 < len(places) and places[j + 1] + places[j] <= 2 * eta[i]:
            j += 1
        total += u[i] - u[controls[j]]
    return total / len(treated)


@numba.njit(fastmath=True)
def _draw(score: np.ndarray, outcome: np.ndarray) -> float:
    n, m = len(score), len(score) // 3
    zq, xy = np.empty((3, m, score.shape[1])), np.empty((3, m, outcome.shape[1]))
    picks = (np.random.random((3, m)) * n).astype(np.int32)
    for fold in range(3):
        for i in range(m):
            row = picks[fold, i]
            for k in range(score.shape[1]):
                zq[fold, i, k] = score[row, k]
            for k in range(outcome.shape[1]):
                xy[fold, i, k] = outcome[row, k]
    total = 0.0
    for a in range(3):
        b, c, line = (a + 1) % 3, (a + 2) % 3, _regress(zq[a])
        controls = np.flatnonzero(zq[b, :, -1] < 0)
        order = controls[_argsort((zq[b] @ line)[controls])]
        steps = np.empty((len(order) - 1, outcome.shape[1]))
        for i in range(len(steps)):
            for k in range(outcome.shape[1]):
                steps[i, k] = xy[b, order[i + 1], k] - xy[b, order[i], k]
        total += _match(zq[c] @ line, xy[c] @ _regress(steps), zq[c, :, -1].copy()) / 3
    return total


@numba.njit(parallel=True)
def _draws(score: np.ndarray, outcome: np.ndarray, draws: int) -> np.ndarray:
    found = np.empty(draws)
    for draw in numba.prange(draws):
        np.random.seed(draw)
        found[draw] = _draw(score, outcome)
    return found


def numba_loop(y: np.ndarray, x: np.ndarray, z: np.ndarray, q: np.ndarray) -> Runner:
    """Draws in parallel, with one BLAS thread each."""
    import scipy.linalg  # noqa: F401  (numba's BLAS, which must be loaded to be limited)
    from threadpoolctl import threadpool_limits

    score = np.ascontiguousarray(np.column_stack([np.ones(len(y)), z, q]))
    outcome = np.ascontiguousarray(np.column_stack([x, y]))

    def run(draws: int) -> np.ndarray:
        with threadpool_limits(1, "blas"):
            return _draws(score, outcome, draws)

    return run
