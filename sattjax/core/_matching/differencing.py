"""Step 2: sort the controls by residual and regress first differences of Y on those of X."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._kernels.arrays import Array, either, namespace, on_host, stored
from .._kernels.indexing import count, nearest_flags, run_means, steps_down
from .._kernels.linalg import dot, gram, invert
from .._kernels.shortcuts import NO_SHORTCUTS, Shortcuts, Ties
from .._kernels.sorting import Ordering


class Runs(NamedTuple):
    """The runs of tied rows. Differences are averaged over every order within each.

    A run of m rows with k neighbouring runs then adds (2 + k/m) times its scatter
    about its mean, and the means of the runs are differenced.
    """

    first: Array
    #: For each row, 1/m and the root of 2 + k/m. The factor is None if x never varies in a run.
    share: Array
    factor: Array | None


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
        first, share, factor = self.runs or (None, None, None)
        means = line if factor is None else run_means(line, first, share)
        steps, zero = steps_down(means, self.order.present), xp.zeros(1, line.dtype)
        pull = xp.concatenate([zero, steps]) - xp.concatenate([steps, zero])
        pull = pull if self.runs is None else run_means(pull, first, share)
        return pull if factor is None else pull + factor**2 * (line - means)


def regress_differences(
    table: Array, order: Ordering, metric: Array, shortcuts: Shortcuts = NO_SHORTCUTS
) -> Slopes:
    """Beta from the controls. ``table`` holds whitened x and then y, for every stored row."""
    table, runs = stored(order.gather(table)), None
    if on_host(table):
        if shortcuts.ties.possible(order.repeats_only):
            runs = _runs(order, table, scattered=not _same_x(table, order))
        moments = _moments(table, order, runs)
    elif shortcuts.ties is Ties.RARE:

        def tied(scattered: bool) -> Callable[[], Array]:
            return lambda: _moments(table, order, _runs(order, table, scattered=scattered))

        moments = either(
            order.repeats_only(),
            lambda: _moments(table, order, None),
            lambda: either(_same_x(table, order), tied(False), tied(True)),
        )
    else:
        runs = _runs(order, table, scattered=True) if shortcuts.ties is Ties.ANY else None
        moments = _moments(table, order, runs)
    total = count(order.present).astype(table.dtype)
    inverse = invert(moments[:, :-1], metric, total, shortcuts.native)
    return Slopes(dot(inverse, moments[:, -1]), inverse, table, order, runs)


def _moments(table: Array, order: Ordering, runs: Runs | None) -> Array:
    """The products of the differences in x with those in x and y."""
    if runs is not None and runs.factor is not None:
        means = run_means(table, runs.first, runs.share)
        steps, scatter = steps_down(means, order.present), runs.factor[:, None] * (table - means)
        return (gram(steps, steps) + gram(scatter, scatter))[:-1]
    steps = steps_down(table, order.present)
    moments = gram(steps, steps)[:-1]
    if runs is None:
        return moments
    rises = steps_down(run_means(table[:, -1], runs.first, runs.share), order.present)
    return namespace(table).column_stack([moments[:, :-1], dot(rises, steps)[:-1]])


def _same_x(table: Array, order: Ordering) -> Array:
    """Whether tied rows all have the same x, as is usual. Only y then needs averaging.

    Rows are compared by one mix of their columns, in proportions that no data will cancel.
    """
    mix = np.append(np.sin(np.arange(1, table.shape[1])), 0).astype(table.dtype)
    gaps = abs(steps_down(dot(table, namespace(table).asarray(mix)), order.present))
    return count(~order.starts()[1:] & (gaps > 64 * np.finfo(table.dtype).eps)) == 0


def _runs(order: Ordering, like: Array, *, scattered: bool) -> Runs:
    xp, (first, following) = namespace(like), nearest_flags(order.starts())
    share = 1 / (following - first).astype(like.dtype)
    if not scattered:
        return Runs(first, stored(share), None)
    neighbours = (first > 0).astype(like.dtype) + (following < count(order.present))
    return Runs(
        first, *stored((share, xp.where(order.present, xp.sqrt(2 + neighbours * share), 0)))
    )
