"""The HC2 correction: fitting shrinks a regression's errors, and this restores their variance."""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._kernels.arrays import Array, namespace
from .._kernels.blocks import map_rows
from .._kernels.indexing import positions, sum_by, take
from .._kernels.linalg import dot, mean, ratio, root
from .._sample.sample import Clusters, Sample


class Leverage(NamedTuple):
    """The correction for one regression. With clusters it applies to each one's mean error."""

    weight: Array
    #: What each row's error is multiplied by.
    factor: Array
    clusters: Clusters | None
    #: For each cluster: what its weighted sum of errors adds to each of them, per unit.
    cluster_share: Array | None
    #: With fixed effects, the rows that are alone in their level.
    alone: Array | None

    @classmethod
    def of(
        cls,
        sample: Sample,
        weight: Array,
        inverse: Array,
        design: Callable[..., Array],
        *inputs: Any,
    ) -> "Leverage":
        """For the regression on ``design(*inputs)``, with this inverse Gram matrix."""
        fitted, clusters = weight > 0, sample.clusters
        absorbed = 0 * weight if sample.factors is None else sample.factors.leverage(weight)
        alone = None if sample.factors is None else absorbed > 0.999

        def quadratic_form(terms: Array) -> Array:
            return (dot(inverse, terms) * terms).sum(axis=0)

        if clusters is None:
            own = map_rows(lambda *rows: quadratic_form(design(*rows)), *inputs, where=fitted)
            return cls(weight, inflation(weight * own + absorbed), None, None, alone)
        sums = _sums(weight[None, :] * map_rows(design, *inputs, where=fitted), clusters)
        size = _sums(weight, clusters)
        share = ratio(inflation(ratio(quadratic_form(sums), size)) - 1, size)
        return cls(weight, inflation(absorbed), clusters, share, alone)

    def correct(self, error: Array) -> Array:
        """The errors, with the variance that they would have had without fitting."""
        xp, weight = namespace(error), self.weight
        if self.clusters is not None:
            added = _sums(weight * error, self.clusters) * self.cluster_share
            error = error + xp.where(weight > 0, take(added, self.clusters.label), 0)
        noise = error * self.factor
        if self.alone is None:
            return noise
        # A level's only row is fitted exactly, yet its noise reaches the estimate. It gets the
        # others' typical size, with signs that alternate.
        sign = 1 - 2 * (positions(len(error), xp) & 1).astype(error.dtype)
        typical = root(mean(noise**2, xp.where(self.alone, 0, weight)))
        return xp.where(self.alone, sign * typical, noise)


def inflation(leverage: Array) -> Array:
    """The factor that restores the variance which fitting takes from an error."""
    xp = namespace(leverage)
    return 1 / xp.sqrt(xp.maximum(1 - leverage, 0.01))


def _sums(values: Array, clusters: Clusters) -> Array:
    return sum_by(values, clusters.label, len(clusters.size), rising=True)
