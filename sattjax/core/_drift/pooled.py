"""The pooled estimate: the ATT if the effect varies smoothly with the score. See docs/drift.md.

The treated rows' outcomes bend with the drift plus the effect. Here both arms are fitted at once,
and the effect's variation is one more block of terms. If the treated run parallel to the controls'
prediction, then both that block and the drift past the cutoff are probably small. Each arm has its
own level, slopes of x and fixed effects, so the effect may vary freely with those.
This is for NumPy arrays.
"""

import numpy as np

from .._inference.drift_error import DriftError
from .._inference.estimands import LinearEstimate
from .._inference.variance import control_influence, influence
from .._kernels.arrays import Array, scalar
from .._kernels.linalg import mean, ratio, root
from .._regression import Model, Regression, fit_model, regress
from .._sample.sample import Sample, Status
from .design import DriftDesign, Partialled
from .posterior import Posterior
from .priors import ADAPTIVE_DRIFT, POOLED_PRIORS
from .random_effects import list_groupings
from .terms import BlockPrior, DriftTerms, rank_scores

#: An arm's noise is taken to have at least this share of the other's variance. One with none, as
#: where a binary outcome never varies in it, would decide the drift alone.
_LEAST_NOISE = 0.01
#: The size of the effect's slope in the residual, beside that in the score.
_EFFECT_IN_RESIDUAL = 0.5


def pooled_estimate(controls: Model, multiple: float) -> LinearEstimate:
    """The pooled estimate, from the controls' regression. ``multiple`` scales the late bends."""
    sample, ranking = controls.sample, rank_scores(controls.sample)
    rows, terms = sample.rows, DriftTerms.of(sample, ADAPTIVE_DRIFT, ranking).with_late_seen()

    def on_treated(sample: Sample, residual: Array) -> tuple[Regression, Array]:
        knots = controls.regression.knots
        return regress(sample, rows.x, residual, rows.treated_weight, knots=knots)

    models, arms = (controls, fit_model(sample, on_treated)), []
    for model in models:
        groupings = list_groupings(sample, model.regression.weight > 0, ADAPTIVE_DRIFT, ranking)
        design = DriftDesign.with_terms(sample, model.regression, terms, groupings)
        free, blocks = _terms(design, controls, multiple, is_treated=model is not controls)
        arms.append(Partialled.of(design, model, design.shocks(model), (free, np.vstack(blocks))))

    # The treated rows' weights are scaled so that their noise, too, has variance sigma squared.
    before, after = arms
    noise = np.array([_noise(arm) for arm in arms])
    noise = np.maximum(noise, _LEAST_NOISE * noise.max() + np.finfo(float).tiny ** 0.5)
    after = after._replace(scale=after.scale * (precision := noise[0] / noise[1]))
    priors = [BlockPrior(len(b), *p.grid()) for b, p in zip(blocks, POOLED_PRIORS, strict=True)]
    moments, dof = before.moments + precision * after.moments, before.dof + after.dof
    posterior = Posterior.of(moments, dof, priors)

    # The treated rows' mean error from the controls' free terms, less the drift that both show.
    share = (rows.treated_weight / rows.treated_weight.sum())[None]
    totals = before.design.totals(share)
    correction, shift, leftover = posterior.correct(totals @ before.terms.T)
    (first,) = controls.regression.balanced(share) - before.fit_weights(totals, correction)
    (second,) = -after.fit_weights(0 * totals, correction)
    weight, values = (
        first + second,
        influence(controls, first) + control_influence(models[1], second),
    )

    shocks = [
        arm.shocks.loadings(weight[None] * (arm.design.regression.weight > 0)) * root(variance)
        for arm, variance in zip((before, after), noise, strict=True)
        if arm.shocks is not None
    ]
    error = DriftError.of(
        posterior.probability, shift[:, 0], leftover[:, 0], np.zeros(leftover.shape[2], bool)
    )._replace(shocks=np.hstack([np.zeros((1, 0)), *shocks]))
    return LinearEstimate(
        parts=np.array([weight @ rows.y]),
        influences=sample.restore(values[None]),
        weight=sample.restore(weight),
        members=sample.restore(rows.treated_weight),
        code=scalar(np.int32(Status.OK)),
        drift=(error,),
    )


def _terms(
    design: DriftDesign, controls: Model, multiple: float, *, is_treated: bool
) -> tuple[Array, list[Array]]:
    """One arm's free terms, and its blocks in the order of ``POOLED_PRIORS``."""
    (free, shrunk), late_bends = design.free_and_shrunk(), design.terms.seen_late
    assert late_bends is not None
    n_shared, n_late = len(design.terms.shared.unseen), len(late_bends.unseen)
    curve, shared, late = np.split(shrunk, [-n_shared - n_late, -n_late])
    # The line in the residual is common to the arms, and so is not free in each.
    spread = root(mean(controls.residual**2, controls.sample.rows.weight))
    free, line = free[:-1], free[-1:] * ratio(controls.regression.knots.unit, spread)
    # The effect may bend, and have slopes in the distance past the cutoff and in the residual.
    distance = ratio(late[:1], late_bends.hinges.scales[0])
    effect = is_treated * np.vstack([distance, late, _EFFECT_IN_RESIDUAL * line])
    return free, [line, curve, multiple * late, effect, shared]


def _noise(arm: Partialled) -> float:
    """Sigma squared in one arm, from its regression on the terms with a tau of one."""
    gram, products = arm.moments[:-1, :-1], arm.moments[:-1, -1]
    solved = np.linalg.solve(gram + np.eye(len(gram)), np.column_stack([products, gram]))
    left = arm.moments[-1, -1] - products @ solved[:, 0] - solved[:, 0] @ solved[:, 0]
    return float(max(left, 0) / max(arm.dof - np.trace(solved[:, 1:]), 1))
