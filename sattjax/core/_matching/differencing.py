"""Steps 3 and 4: sort the controls by residual, and regress first differences of Y on those of X.

Rows that tie have no order, so the regression is averaged over all their orders. A run of m tied
rows with k neighbouring runs then adds 2 + k/m times its scatter about its mean, and the means
of the runs are differenced.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from .._kernels.indexing import count, first_differences, nearest_flags, run_means
from .._kernels.linalg import dot, gram, invert
from .._kernels.sorting import Ordering


class Runs(NamedTuple):
    """Each sorted row's run of tied rows: where it starts, 1/m, and 2 + k/m."""

    start: Array
    share: Array
    scatter_weight: Array

    @classmethod
    def of(cls, order: Ordering, dtype: jnp.dtype) -> "Runs":
        """Find the runs."""
        start, stop = nearest_flags(order.starts())
        share = 1 / (stop - start).astype(dtype)
        neighbours = (start > 0).astype(dtype) + (stop < count(order.present))
        return cls(start, share, jnp.where(order.present, 2 + neighbours * share, 0))

    def means(self, values: Array) -> Array:
        """For each row, the mean of its run."""
        return run_means(values, self.start, self.share)


def difference_moments(xy: Array, order: Ordering, runs: Runs | None) -> Array:
    """dX'[dX, dY], from the sorted rows of [X, Y]. Without ``runs``, no rows tie."""
    means = xy if runs is None else runs.means(xy)
    steps = first_differences(means, order.present)
    moments = gram(steps, steps)
    if runs is not None:
        scatter = jnp.sqrt(runs.scatter_weight)[:, None] * (xy - means)
        moments += gram(scatter, scatter)
    return moments[:-1]


class Slopes(NamedTuple):
    """Yatchew's estimate of beta, with what its outcome weights need."""

    beta: Array
    #: The inverse of dX'dX.
    inverse: Array
    #: The rows of [X, Y], sorted by ``order``.
    xy: Array
    order: Ordering
    runs: Runs | None

    def outcome_weight(self, contrast: Array) -> Array:
        """The weight of each sorted outcome in ``contrast @ beta``."""
        fitted = dot(self.xy, jnp.pad(dot(self.inverse, contrast), (0, 1)))
        means = fitted if self.runs is None else self.runs.means(fitted)
        # An outcome enters one difference with a plus, and the next with a minus.
        weight = -jnp.diff(jnp.pad(first_differences(means, self.order.present), 1))
        if self.runs is None:
            return weight
        return self.runs.means(weight) + self.runs.scatter_weight * (fitted - means)


def regress_differences(
    xy: Array, controls: Ordering, metric: Array, may_tie: bool = True
) -> Slopes:
    """Beta from the controls. ``xy`` holds the whitened x and then y, for every row."""
    xy = controls.gather(xy)
    runs = Runs.of(controls, xy.dtype) if may_tie else None
    moments = difference_moments(xy, controls, runs)
    inverse = invert(moments[:, :-1], metric, count(controls.present).astype(xy.dtype))
    return Slopes(dot(inverse, moments[:, -1]), inverse, xy, controls, runs)
