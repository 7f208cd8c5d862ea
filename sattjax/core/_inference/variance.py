"""From influence values to variances and degrees of freedom. Clusters are counted only here."""

from typing import NamedTuple

from .._kernels.arrays import Array, namespace
from .._kernels.indexing import count, sum_by
from .._kernels.linalg import dot, ratio, root
from .._sample.sample import Sample


class Units(NamedTuple):
    """What is independent: the rows, or else clusters, numbered below ``size``."""

    label: Array | None
    size: int

    @classmethod
    def stored(cls, sample: Sample) -> "Units":
        """For values in the sample's stored order."""
        return cls(None if sample.clusters is None else sample.clusters.label, sample.n_units)

    @classmethod
    def restored(cls, sample: Sample) -> "Units":
        """For values in the caller's order."""
        label, size = cls.stored(sample)
        return cls(None if label is None else sample.restore(label), size)

    def sums(self, values: Array) -> Array:
        """Sums by cluster along the last axis; without clusters, the values themselves."""
        return values if self.label is None else sum_by(values, self.label, self.size)

    def covariance(self, influence: Array) -> Array:
        """Of the estimates that have these lines of influence values."""
        sums = self.sums(influence)
        return dot(sums, sums.T)

    def std_error(self, influence: Array) -> Array:
        """Of the estimate that has these influence values."""
        return root(self.covariance(influence[None])[0, 0])

    def freedom(self, outcome_weight: Array) -> Array:
        """Satterthwaite's degrees of freedom, which are few if few units carry the estimate."""
        xp, load = namespace(outcome_weight), self.sums(abs(outcome_weight))
        load = ratio(load, load.max()) ** 2
        most = xp.maximum(count(load > 0) - 1, 1).astype(load.dtype)
        return xp.clip(ratio(load.sum() ** 2, (load**2).sum()), 1, most)


def cluster_sums(values: Array, clusters: Array) -> Array:
    """Sums by a cluster number in [0, n), or NaN if one is out of range and would be lost."""
    xp, n = namespace(values), len(values)
    known = (((clusters >= 0) & (clusters < n)) | (values == 0)).all()
    return xp.where(known, sum_by(values, clusters, n), xp.nan)
