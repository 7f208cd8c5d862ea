"""The estimate and the interval that allow for drift."""

import functools
from typing import NamedTuple

import jax

from ._among import average_among
from ._arguments import (
    Arrays,
    drifting_method,
    prepare_arrays,
    with_function,
)
from ._sample.status import blank_failed, worst
from ._shapes import (
    Code,
    Column,
    Flags,
    LabelColumns,
    Number,
    NumberOrColumn,
    OutcomeCovariates,
    PerRow,
    Scalar,
    ScoreCovariates,
)
from ._stages import UNSPLIT, SamplingUnits, Side, Weighed, pool


class RobustEstimate(NamedTuple):
    """The result of ``robust_att``. Unless the status is zero, its figures are NaN."""

    #: The average effect, allowing for drift.
    estimate: Scalar
    #: The standard error of a normal estimate with as wide a 95% interval.
    std_error: Scalar
    #: The low end of the interval.
    conf_low: Scalar
    #: The high end of the interval.
    conf_high: Scalar
    #: The two-sided p-value against no effect.
    p_value: Scalar
    #: A ``Status`` code.
    status: Code
    #: The estimate is the sum of these times the outcomes. They depend on the controls' outcomes.
    outcome_weight: PerRow
    #: Each row's share of the sampling error, which is only part of the interval.
    influence: PerRow


@functools.partial(jax.jit, static_argnames=("n_clusters", "estimand", "n_levels", "method"))
def robust_att(
    y: Column,
    x: OutcomeCovariates,
    z: ScoreCovariates,
    q: Column,
    cutoff: NumberOrColumn = 0.0,
    weights: Column | None = None,
    *,
    drift: Number = 1.0,
    alpha: Number = 0.05,
    treated: Flags | None = None,
    clusters: LabelColumns | None = None,
    n_clusters: int | None = None,
    trim: Number | None = None,
    subset: Flags | None = None,
    estimand: str = "att",
    take_up: Column | None = None,
    absorb: LabelColumns | None = None,
    n_levels: int | None = None,
    among: Column | None = None,
    comparison: Flags | None = None,
    method: str = "robust",
) -> RobustEstimate:
    """Estimate the effect, allowing for the model to drift past the cutoff. See docs/drift.md.

    ``method`` is "adaptive", which we recommend, or "robust".
    ``drift`` multiplies how much it may bend there, and the interval misses with chance
    ``alpha``. The other arguments are those of ``estimate_att``. Where ``among`` is a group,
    and not a band of scores, the covariates' slopes may drift too.

    >>> from sattjax import core
    >>> data = core.simulate(jax.random.key(0), 2000, "curved")
    >>> out = robust_att(data.y, data.x, data.z, data.q)
    >>> bool(out.conf_low < data.att < out.conf_high)
    True
    """
    arrays = Arrays(
        y,
        x,
        z,
        q,
        cutoff,
        weights,
        treated=treated,
        clusters=clusters,
        subset=subset,
        take_up=take_up,
        absorb=absorb,
        comparison=comparison,
    )
    samples = [
        with_function(sample, method)
        for sample in prepare_arrays(arrays, n_clusters, n_levels, trim, estimand)
    ]
    sides = [Side.of(sample, drifting_method(method), UNSPLIT, drift) for sample in samples]

    def summarise(weights: list[Weighed]) -> RobustEstimate:
        found = pool([side.measure(weighed) for side, weighed in zip(sides, weights, strict=True)])
        status = worst(*(sample.status for sample in samples), found.status)
        distribution = found.robust(SamplingUnits.restored(samples[0]))
        low, high = blank_failed(distribution.interval(alpha, drift), status)
        return RobustEstimate(
            estimate=blank_failed(distribution.estimate, status),
            std_error=blank_failed(distribution.std_error(drift), status),
            conf_low=low,
            conf_high=high,
            p_value=blank_failed(distribution.p_value(drift), status),
            status=status,
            outcome_weight=found.outcome_weight,
            influence=found.influence,
        )

    return average_among(sides, among, summarise)
