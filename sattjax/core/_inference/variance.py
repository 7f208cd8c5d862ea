"""From outcome weights to influence values, variances and degrees of freedom."""

from typing import NamedTuple

from .._kernels.arrays import Array, namespace, stop_gradient
from .._kernels.indexing import count, sum_by, take
from .._kernels.linalg import dot, eigh, mean, ratio, root
from .._kernels.reductions import largest, sum_of
from .._kernels.tallies import per_copy, tally
from .._regression import Model, inflation
from .._sample.sample import Sample

# Influence values, for any estimate that is a weighted sum of outcomes.


def influence(
    model: Model,
    outcome_weight: Array,
    score_share: Array | float = 1.0,
    compared: Array | None = None,
    centred: Array | None = None,
) -> Array:
    """psi_i = a_i (u_i - T_i mean u) + (sum_j a_j l'_j Z_j)' (Z'Z)^-1 Z_i eta_i, in stored order.

    The second term is the cost of estimating gamma, and any fixed effects in the score. What the
    outcome weights have beyond ``compared`` comes from differencing. Where the estimate is no
    mean, ``centred`` stands for u less its mean at the treated rows.
    """
    xp, units, holds_effect = (
        namespace(outcome_weight),
        SamplingUnits.stored(model.sample),
        model.holds_effect,
    )
    if centred is None:
        lead = xp.where(holds_effect, outcome_weight, 0)
        leverage = units.sums(ratio(lead, sum_of(lead)))
        leverage = (
            per_copy(leverage, units.counts) if units.label is None else take(leverage, units.label)
        )
        centred = (model.corrected_error - mean(model.corrected_error, lead)) * inflation(leverage)
    errors = xp.where(holds_effect, centred, model.corrected_error)
    values = _with_score_error(model, outcome_weight, errors, score_share)
    if compared is None:
        return values
    # Differencing across a gap in the residuals leaves some of l in beta. That is nothing for
    # a continuous score, but with a discrete one it is an error of either sign that does
    # not shrink with n. Its square joins the variance.
    left = dot(outcome_weight - compared, model.spline_fit)
    return values * xp.sqrt(1 + ratio(left**2, units.covariance(values[None])[0, 0]))


def control_influence(model: Model, outcome_weight: Array) -> Array:
    """The influence values of a weighted sum of the controls' outcomes alone."""
    return _with_score_error(model, outcome_weight, model.corrected_error, 1.0)


def _with_score_error(
    model: Model, outcome_weight: Array, errors: Array, score_share: Array | float
) -> Array:
    """Each row's weighted error, plus what its score does to the estimate through gamma."""
    rows, residual = model.sample.rows, model.corrected_residual
    # The estimate's derivative in each residual, and from that its derivative in gamma.
    by_residual, centre = outcome_weight * model.slope, rows.z_mean
    by_gamma = dot(rows.z, by_residual) - centre * sum_of(by_residual)
    loading = dot(model.score.inverse, by_gamma)
    through_gamma = score_share * (dot(loading, rows.z) - dot(loading, centre)) * residual
    values = outcome_weight * errors + through_gamma
    if (factors := model.sample.factors) is not None:
        values = values + factors.spread(factors.solve(rows.weight, by_residual)) * residual
    return values * SamplingUnits.stored(model.sample).two_way_factor(outcome_weight)


# From influence values to variances and degrees of freedom. Clusters are counted only here.


class SamplingUnits(NamedTuple):
    """What is independent: the rows, or else clusters, numbered below ``size``."""

    label: Array | None
    size: int
    #: For two-way clusters, in place of ``label``: the labels of each way and of their crossing.
    ways: Array | None = None
    #: As in ``Rows``. A row's influence value and its weights are the totals of its copies'.
    counts: Array | None = None

    @classmethod
    def stored(cls, sample: Sample) -> "SamplingUnits":
        """The units of values in the sample's stored order."""
        label = None if sample.clusters is None else sample.clusters.label
        return cls(label, sample.n_units, sample.ways, sample.rows.counts)

    @classmethod
    def restored(cls, sample: Sample) -> "SamplingUnits":
        """The units of values in the caller's order."""
        label, size, *others = cls.stored(sample)
        label, ways, counts = (
            None if part is None else sample.restore(part) for part in (label, *others)
        )
        return cls(label, size, ways, counts)

    def sums(self, values: Array) -> Array:
        """Sums by cluster along the last axis; without one-way clusters, the values themselves."""
        return values if self.label is None else sum_by(values, self.label, self.size)

    def independent(self, influence: Array) -> Array:
        """Terms whose squares sum to the variance, but for two-way clusters."""
        if self.label is not None or self.counts is None:
            return self.sums(influence)
        return per_copy(influence, root(self.counts))

    def covariance(self, influence: Array) -> Array:
        """The covariance of estimates, from influence values of shape (estimates, rows)."""
        if self.ways is None:
            sums = self.independent(influence)
            return dot(sums, sums.T)
        xp = namespace(influence)
        first, second, both = (
            SamplingUnits(way, self.size).covariance(influence) for way in self.ways
        )
        # Cameron, Gelbach and Miller's (2011) sum can be negative, or below either of its parts.
        total, scale = first + second - both, root(xp.diagonal(first + second))
        if len(total) > 1:
            values, axes = eigh(stop_gradient(ratio(total, xp.outer(scale, scale))))
            total = total + dot(axes * xp.maximum(-values, 0)[None, :], axes.T) * xp.outer(
                scale, scale
            )
        return total + xp.diag(xp.maximum(xp.diagonal(xp.maximum(first, second) - total), 0))

    def std_error(self, influence: Array) -> Array:
        """The standard error of the estimate that has these influence values."""
        return root(self.covariance(influence[None])[0, 0])

    def dof(self, outcome_weight: Array) -> Array:
        """Satterthwaite's degrees of freedom, which are few if few units carry the estimate."""
        xp = namespace(outcome_weight)
        if self.ways is not None:
            return xp.minimum(
                *(SamplingUnits(way, self.size).dof(outcome_weight) for way in self.ways[:2])
            )
        counts = self.counts if self.label is None else None
        load = per_copy(self.sums(xp.abs(outcome_weight)), counts)
        load = ratio(load, largest(load)) ** 2
        total = load if counts is None else counts * load
        most = xp.maximum(tally(load > 0, counts) - 1, 1).astype(load.dtype)
        return xp.clip(ratio(sum_of(total) ** 2, sum_of(total * load)), 1, most)

    def two_way_factor(self, weight: Array) -> Array | float:
        """The root of G / (G - 1), for the G clusters of the way that has fewer, as in fixest."""
        if self.ways is None:
            return 1.0
        xp = namespace(weight)
        fewer = xp.minimum(
            *(count(sum_by(xp.abs(weight), way, self.size) > 0) for way in self.ways[:2])
        )
        return root(ratio(fewer.astype(weight.dtype), (fewer - 1).astype(weight.dtype)))


def cluster_sums(values: Array, clusters: Array) -> Array:
    """Sums by a cluster number in [0, n), or NaN if one is out of range and would be lost."""
    xp, n = namespace(values), len(values)
    known = (((clusters >= 0) & (clusters < n)) | (values == 0)).all()
    return xp.where(known, sum_by(values, clusters, n), xp.nan)
