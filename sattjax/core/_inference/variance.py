"""From influence values to variances and degrees of freedom. Clusters are counted only here."""

from typing import NamedTuple

from .._kernels.arrays import Array, fixed, namespace
from .._kernels.indexing import count, sum_by
from .._kernels.linalg import dot, eigh, ratio, root
from .._sample.sample import Sample


class SamplingUnits(NamedTuple):
    """What is independent: the rows, or else clusters, numbered below ``size``."""

    label: Array | None
    size: int
    #: For two-way clusters, in place of ``label``: the labels of each way and of their crossing.
    ways: Array | None = None

    @classmethod
    def stored(cls, sample: Sample) -> "SamplingUnits":
        """For values in the sample's stored order."""
        label = None if sample.clusters is None else sample.clusters.label
        return cls(label, sample.n_units, sample.ways)

    @classmethod
    def restored(cls, sample: Sample) -> "SamplingUnits":
        """For values in the caller's order."""
        label, size, ways = cls.stored(sample)
        label, ways = (None if part is None else sample.restore(part) for part in (label, ways))
        return cls(label, size, ways)

    def sums(self, values: Array) -> Array:
        """Sums by cluster along the last axis; without one-way clusters, the values themselves."""
        return values if self.label is None else sum_by(values, self.label, self.size)

    def covariance(self, influence: Array) -> Array:
        """Of the estimates that have these influence values, with shape (estimates, rows)."""
        if self.ways is None:
            sums = self.sums(influence)
            return dot(sums, sums.T)
        xp = namespace(influence)
        first, second, both = (
            SamplingUnits(way, self.size).covariance(influence) for way in self.ways
        )
        # Cameron, Gelbach and Miller's (2011) sum can be negative, or below either of its parts.
        total, scale = first + second - both, root(xp.diagonal(first + second))
        if len(total) > 1:
            values, axes = eigh(fixed(ratio(total, xp.outer(scale, scale))))
            total = total + dot(axes * xp.maximum(-values, 0)[None, :], axes.T) * xp.outer(
                scale, scale
            )
        return total + xp.diag(xp.maximum(xp.diagonal(xp.maximum(first, second) - total), 0))

    def std_error(self, influence: Array) -> Array:
        """Of the estimate that has these influence values."""
        return root(self.covariance(influence[None])[0, 0])

    def freedom(self, outcome_weight: Array) -> Array:
        """Satterthwaite's degrees of freedom, which are few if few units carry the estimate."""
        xp = namespace(outcome_weight)
        if self.ways is not None:
            return xp.minimum(
                *(SamplingUnits(way, self.size).freedom(outcome_weight) for way in self.ways[:2])
            )
        load = self.sums(abs(outcome_weight))
        load = ratio(load, load.max()) ** 2
        most = xp.maximum(count(load > 0) - 1, 1).astype(load.dtype)
        return xp.clip(ratio(load.sum() ** 2, (load**2).sum()), 1, most)

    def two_way_factor(self, weight: Array) -> Array | float:
        """The root of G / (G - 1), for the G clusters of the way that has fewer, as in fixest."""
        if self.ways is None:
            return 1.0
        xp = namespace(weight)
        fewer = xp.minimum(
            *(count(sum_by(abs(weight), way, self.size) > 0) for way in self.ways[:2])
        )
        return root(ratio(fewer.astype(weight.dtype), (fewer - 1).astype(weight.dtype)))


def cluster_sums(values: Array, clusters: Array) -> Array:
    """Sums by a cluster number in [0, n), or NaN if one is out of range and would be lost."""
    xp, n = namespace(values), len(values)
    known = (((clusters >= 0) & (clusters < n)) | (values == 0)).all()
    return xp.where(known, sum_by(values, clusters, n), xp.nan)
