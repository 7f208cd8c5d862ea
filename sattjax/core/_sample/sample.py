"""The prepared rows that every method reads."""

from typing import Any, NamedTuple

from .._kernels.arrays import Array, namespace
from .._kernels.factors import Factors
from .._kernels.indexing import place
from .._kernels.linalg import Basis, mean


class Rows(NamedTuple):
    """Everything that belongs to a row, on the last axis. y and q are centred, x and z whitened."""

    y: Array
    x: Array
    z: Array
    q: Array
    #: The sampling weight, which is the row's weight in the score regression.
    weight: Array
    #: The row's weight in the mean over the treated: zero for controls and trimmed rows.
    treated_weight: Array
    control: Array
    #: In a fuzzy design, the take-up or the dose, centred.
    take_up: Array | None = None
    #: With fixed effects, which z and q are net of: the score before they were taken out.
    margin: Array | None = None
    #: The rows that the rule did not apply to. Their indicator is among both x and z.
    comparison: Array | None = None
    #: With such rows: whether a row's score is on the treated side of the cutoff.
    past_cutoff: Array | None = None

    @property
    def z_mean(self) -> Array:
        """The weighted mean of each covariate of z."""
        return mean(self.z, self.weight)


class Clusters(NamedTuple):
    """Each row's cluster, and the run of rows that each cluster occupies."""

    label: Array
    start: Array
    size: Array


class Given(NamedTuple):
    """The caller's own numbers, in the caller's order, for a method that is a function."""

    y: Array
    #: With shape (rows, covariates).
    x: Array
    q: Array
    #: The sampling weight, times how often a resample drew the row.
    weight: Array
    #: -1 if the stored score has the opposite sign to q.
    direction: Array
    #: Which rows are in the estimate. None if all are.
    used: Array | None = None
    #: The function, traced for these shapes.
    function: Any = None

    def filled(self, values: Array) -> Array:
        """With a used row's values at the other rows, so that a log or a ratio stays finite."""
        if self.used is None:
            return values
        xp = namespace(self.used)
        used = xp.broadcast_to(self.used, values.shape)
        return xp.where(used, values, values[..., xp.argmax(self.used)][..., None])


class Sample(NamedTuple):
    """A prepared data set, made by ``prepare``. Its fields are internal, but for ``status``."""

    rows: Rows
    x_basis: Basis
    z_basis: Basis
    #: The whole sample's gamma, which a fold or a resample takes where z does not vary in it.
    gamma: Array
    #: The caller's number for each stored row.
    order: Array
    #: Where each stratum ends among the units, which are the clusters or else the rows.
    strata: Array
    clusters: Clusters | None
    #: Whether two rows of one arm have the same score and residual.
    tied: Array
    status: Array
    #: -1 if the arms were swapped, so that the "treated" here are the untreated.
    sign: Array
    #: For the mean over everyone: the same data with the arms swapped.
    other: Any = None
    factors: Factors | None = None
    #: For two-way clusters, as in ``SamplingUnits``. Folds then take no account of clusters.
    ways: Array | None = None
    #: With comparison rows: whether anything but their indicator explains the score. If nothing
    #: does, the residual is the score itself, and the outcome gets no spline of it.
    has_residual: Array | None = None
    #: A ``Given``. A fit has it only if its method is a function.
    given: Any = None

    @property
    def n_units(self) -> int:
        """The number of slots for clusters, or else for rows."""
        return len(self.rows.q if self.clusters is None else self.clusters.size)

    @property
    def cluster_labels(self) -> list[Array]:
        """Each stored row's cluster, for each way of clustering."""
        if self.ways is not None:
            return list(self.ways[:2])
        return [] if self.clusters is None else [self.clusters.label]

    def restore(self, values: Array) -> Array:
        """Per-row values, back in the caller's order."""
        return place(values, self.order)

    def with_rows(self, **changes: Any) -> "Sample":
        """The same order and folds, with other values or roles for the rows."""
        return self._replace(rows=self.rows._replace(**changes))

    def reweighted(self, times: Array) -> "Sample":
        """The sample in which each row counts so many times."""
        rows = self.rows
        weight, control = rows.weight * times, rows.control & (times > 0)
        sample = self.with_rows(
            weight=weight, treated_weight=rows.treated_weight * times, control=control
        )
        if (given := self.given) is not None:
            weight_given = given.weight * self.restore(times)[: len(given.weight)]
            sample = sample._replace(given=given._replace(weight=weight_given))
        if self.factors is None:
            return sample
        z, q = (values - self.factors.fitted(weight, values) for values in (rows.z, rows.q))
        return sample.with_rows(z=z, q=q)

    def comparable(self) -> "Sample":
        """Without the treated in levels that have no controls, in the mean over the treated."""
        if self.factors is None:
            return self
        return self.with_rows(
            treated_weight=self.rows.treated_weight * self.factors.reached(self.rows.control)
        )
