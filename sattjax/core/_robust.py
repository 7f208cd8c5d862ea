"""The estimate and the interval that allow for drift."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ._arguments import emphasis_of, gather_data, prepare_sides
from ._kernels.linalg import mean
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
from ._stages import SMOOTH, Drift, FoldSource, Side, SplitPlan, Splits, Units, pool


class RobustEstimate(NamedTuple):
    """The result of ``robust_att``. Unless the status is zero, its figures are NaN."""

    estimate: Scalar
    #: That of a normal estimate with as wide a 95% interval.
    std_error: Scalar
    conf_low: Scalar
    conf_high: Scalar
    p_value: Scalar
    status: Code
    #: The estimate is the sum of these times the outcomes. They depend on the controls' outcomes.
    outcome_weight: PerRow
    #: Each row's share of the sampling error, which is only part of the interval.
    influence: PerRow


@functools.partial(jax.jit, static_argnames=("n_clusters", "estimand", "n_levels"))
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
    among: Flags | None = None,
) -> RobustEstimate:
    """Estimate the effect, allowing for the model to drift past the cutoff. See docs/robust.md.

    ``drift`` multiplies how much it may bend there, and the interval misses with chance
    ``alpha``. The other arguments are those of ``estimate_att``. Where ``treated`` marks the
    rows below the cutoff, the score is mirrored to match.

    >>> from sattjax import core
    >>> data = core.simulate(jax.random.key(0), 2000, "curved")
    >>> out = robust_att(data.y, data.x, data.z, data.q)
    >>> bool(out.conf_low < data.att < out.conf_high)
    True
    """
    data = gather_data(
        y, x, z, q, cutoff, weights, treated, clusters, subset, take_up, absorb, n_levels
    )
    if treated is not None:
        above = mean(data.q, data.weight * data.treated) >= mean(data.q, data.weight)
        data = data._replace(q=jnp.where(above, data.q, -data.q))
    samples, arms = prepare_sides(data, n_clusters, trim, estimand), []
    for sample in samples:
        side = Side.of(sample, SMOOTH, Splits(FoldSource(None, None), 1, SplitPlan("none")))
        arms += side.robust(Drift.of(side.models), emphasis_of(sample, among))
    found = pool(arms)
    status = worst(*(sample.status for sample in samples), found.status)
    law = found.robust(Units.restored(samples[0]))
    figures = law.estimate, law.std_error(drift), *law.interval(alpha, drift), law.p_value(drift)
    estimate, std_error, low, high, p_value = (blank_failed(figure, status) for figure in figures)
    return RobustEstimate(
        estimate, std_error, low, high, p_value, status, found.outcome_weight, found.influence
    )
