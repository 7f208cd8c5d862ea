"""Step 2: sort the controls by residual and regress first differences of Y on those of X."""

from typing import NamedTuple

from .._kernels.arrays import Array, either, namespace, on_host, stored
from .._kernels.indexing import count, nearest_flags, run_means
from .._kernels.linalg import dot, gram, invert
from .._kernels.shortcuts import NO_SHORTCUTS, Shortcuts, Ties
from .._kernels.sorting import Ordering


class Runs(NamedTuple):
    """The runs of tied rows. Differences are averaged over every order within each.

    A run of m rows with k neighbouring runs then adds (2 + k/m) times its scatter
    about its mean, and the means of the runs are differenced.
    """

    first: Array
    #: For each row, 1/m and the root of 2 + k/m.
    share: Array
    factor: Array


class Slopes(NamedTuple):
    """Yatchew's estimate of beta, with what its outcome weights need."""

    beta: Array
    inverse: Array
    #: The whitened x and then y, sorted by ``order``.
    table: Array
    order: Ordering
    #: None where no ties were found, or they were looked for within a traced branch.
    runs: Runs | None

    def outcome_weight(self, contrast: Array) -> Array:
        """The weight of each sorted outcome in ``contrast @ beta``."""
        xp = namespace(contrast)
        line = dot(self.table, xp.append(dot(self.inverse, contrast), xp.zeros(1, contrast.dtype)))
        means = line if self.runs is None else run_means(line, self.runs.first, self.runs.share)
        steps, zero = _steps(means[:, None], self.order)[:, 0], xp.zeros(1, line.dtype)
        pull = xp.concatenate([zero, steps]) - xp.concatenate([steps, zero])
        if self.runs is None:
            return pull
        return run_means(pull, *self.runs[:2]) + self.runs.factor**2 * (line - means)


def regress_differences(
    table: Array, order: Ordering, metric: Array, shortcuts: Shortcuts = NO_SHORTCUTS
) -> Slopes:
    """Beta from the controls. ``table`` holds whitened x and then y, for every stored row."""
    table, runs = stored(order.gather(table)), None
    if shortcuts.ties is Ties.RARE and not on_host(table):
        moments = either(
            order.repeats_only(),
            lambda: _moments(table, order, None),
            lambda: _moments(table, order, _runs(order, table)),
        )
    else:
        runs = _runs(order, table) if shortcuts.ties.possible(order.repeats_only) else None
        moments = _moments(table, order, runs)
    total = count(order.present).astype(table.dtype)
    inverse = invert(moments[:-1, :-1], metric, total, shortcuts.native)
    return Slopes(dot(inverse, moments[:-1, -1]), inverse, table, order, runs)


def _steps(values: Array, order: Ordering) -> Array:
    return namespace(values).where(order.present[1:, None], values[1:] - values[:-1], 0)


def _moments(table: Array, order: Ordering, runs: Runs | None) -> Array:
    if runs is None:
        return gram(*[_steps(table, order)] * 2)
    means = run_means(table, runs.first, runs.share)
    return gram(*[_steps(means, order)] * 2) + gram(*[runs.factor[:, None] * (table - means)] * 2)


def _runs(order: Ordering, like: Array) -> Runs:
    xp, (first, following) = namespace(like), nearest_flags(order.starts())
    share = 1 / (following - first).astype(like.dtype)
    neighbours = (first > 0).astype(like.dtype) + (following < count(order.present))
    return Runs(
        first, *stored((share, xp.where(order.present, xp.sqrt(2 + neighbours * share), 0)))
    )
