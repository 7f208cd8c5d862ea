"""The one driver of the estimator, for the public functions and for ``sattjax.fit`` alike.

The stages are ``prepare_data``, ``Side.of``, ``Side.weigh``, ``Side.measure`` and ``pool``. Given
JAX arrays they trace, and given NumPy arrays they run at once. Only the splits may be run
differently, as ``Splits`` says. Outside the core, import from here.
"""

from typing import NamedTuple

import numpy as np

from ._inference.drift import Drift
from ._inference.drift_draws import DriftDraws
from ._inference.drift_terms import DriftTerms
from ._inference.drift_tests import own_drift_weights, shared_drift_weights
from ._inference.estimands import Measured, invert_test, pool
from ._inference.influence import control_influence, influence
from ._inference.mixture import NORMAL_WIDTH, EffectDistribution, Mixture
from ._inference.variance import SamplingUnits
from ._kernels.arrays import Array, namespace
from ._kernels.factors import Factors
from ._kernels.linalg import dot, ratio
from ._matching.algorithm import Inputs
from ._matching.splits import FoldSource, Splits, count_splits
from ._methods import CONSTANT, METHODS, ROBUST, SMOOTH
from ._methods.matching import match_distances
from ._methods.method import Method, Weighed
from ._regression.outcome import Model, fit_model
from ._sample.canonical import LARGE
from ._sample.folds import ROTATIONS, SplitPlan
from ._sample.preparing import ESTIMANDS, Data, prepare_data
from ._sample.sample import Sample
from ._sample.status import Status, unless, worst


class Side(NamedTuple):
    """The comparison of one arm with the model of the other."""

    method: Method
    #: Of the outcome, and of any take-up.
    models: tuple[Model, ...]
    splits: Splits
    #: For the robust method: its drift, and how many times as much that bends past the cutoff.
    drift: Drift | None = None
    multiple: Array | float = 1.0

    @classmethod
    def of(
        cls, sample: Sample, method: Method, splits: Splits, multiple: Array | float = 1.0
    ) -> "Side":
        """Fit the whole-sample regressions."""
        models = _with_take_up(fit_model(sample, method.regress))
        drift = Drift.of(models, DriftTerms.of(sample)) if method.robust else None
        return cls(method, models, splits, drift, multiple)

    @property
    def model(self) -> Model:
        """Of the outcome."""
        return self.models[0]

    @property
    def sample(self) -> Sample:
        """The prepared rows."""
        return self.model.sample

    def with_outcome(self, y: Array) -> "Side":
        """For another outcome of the same rows, centred and in stored order. Much is shared."""
        sample = self.sample.with_rows(y=y)
        if self.method.regress is not ROBUST.regress:  # Its terms depend on the outcome.
            return Side.of(sample, self.method, self.splits)
        models = (self.model.of_outcome(sample), *self.models[1:])
        return self._replace(models=models, drift=self.drift and self.drift.for_outcomes(models))

    def as_robust(self) -> "Side":
        """The same rows under the robust method."""
        if self.method.robust:
            return self
        if self.method.regress is not ROBUST.regress:
            return Side.of(self.sample, ROBUST, self.splits)
        return self._replace(method=ROBUST, drift=Drift.of(self.models, DriftTerms.of(self.sample)))

    def weigh(self, emphasis: Array | None = None) -> Weighed:
        """The weights of the mean effect, or of that under each row of ``emphasis``.

        For the robust method these must be bands of the score. Other groups take ``weigh_groups``.
        """
        weighed = self._weigh_without_drift(emphasis)
        if self.drift is None:
            return weighed
        weights, errors = self.drift.correct(weighed.outcome_weight)
        return weighed._replace(outcome_weight=weights, compared=weights, drift_errors=errors)

    def drifting_slopes(self, traits: Array) -> Drift:
        """For the robust method: the larger model, in which the covariates' slopes drift too."""
        assert self.drift is not None
        return Drift.of(self.models, self.drift.terms.with_slopes(self.sample, traits))

    def weigh_groups(self, emphasis: Array, larger: Drift) -> Weighed:
        """The robust weights of each group: the mean effect's, and the group's departure from it.

        Only the departure comes from the larger model, so the groups average to the mean effect.
        """
        assert self.drift is not None
        groups, whole = self._weigh_without_drift(emphasis), self._weigh_without_drift(None)
        (mean_effect,), _ = self.drift.correct(whole.outcome_weight)
        weights, errors = larger.correct(groups.outcome_weight - whole.outcome_weight, mean_effect)
        return groups._replace(outcome_weight=weights, compared=weights, drift_errors=errors)

    def are_bands(self, groups: Array) -> Array:
        """Whether each group holds all the treated rows from its lowest score to its highest.

        The shared drift is the model's mean error at each score, so it is all that a band needs.
        """
        assert self.drift is not None
        xp, counted = namespace(groups), self.sample.rows.treated_weight[None] > 0
        members, score = counted & (groups > 0), self.drift.terms.hinges.x[None]
        low = xp.where(members, score, np.inf).min(axis=1, keepdims=True)
        high = xp.where(members, score, -np.inf).max(axis=1, keepdims=True)
        return (members == (counted & (score >= low) & (score <= high))).all()

    def measure(self, weighed: Weighed, index: int = 0) -> Measured:
        """The estimate that one set of weights gives, with its influence values."""
        sample, weight = self.sample, weighed.outcome_weight[index]
        xp, compared = namespace(weight), weighed.compared[index] if self.method.splits else None
        parts = [dot(weight, model.sample.rows.y) for model in self.models]
        if sample.rows.take_up is not None:
            # Where nobody takes it up, the first stage is zero but for rounding.
            rounding = np.finfo(weight.dtype).eps ** 0.6 * dot(
                abs(weight), abs(sample.rows.take_up)
            )
            parts[1] = xp.where(abs(parts[1]) <= rounding, 0, parts[1])
        values = [influence(model, weight, weighed.score_share, compared) for model in self.models]
        members = sample.rows.treated_weight * (
            1 if weighed.emphasis is None else weighed.emphasis[index]
        )
        found = Measured(
            sample.sign * xp.stack(parts),
            sample.sign * sample.restore(xp.stack(values)),
            sample.sign * sample.restore(weight),
            sample.restore(members),
            weighed.status,
        )
        if weighed.drift_errors is None:
            return found
        error = weighed.drift_errors[index]
        error = error._replace(shift=sample.sign * error.shift)
        loadings = None if weighed.emphasis is None else error.loadings(self.multiple)
        return found._replace(mixture=error.mixture(), multiple=self.multiple, loadings=loadings)

    def differences(self, weighed: Weighed) -> Array:
        """Each averaged row's outcome less its comparison, in the caller's order."""
        counted = (self.sample.rows.treated_weight > 0) & (weighed.compared[0] != 0)
        difference = weighed.difference - (0 if self.drift is None else self.drift.expected())
        return self.sample.restore(namespace(counted).where(counted, difference, 0))

    def beta(self, weighed: Weighed) -> Array:
        """The slopes of the whitened x, as the method estimates them."""
        if self.drift is None:
            return weighed.beta
        return (
            weighed.beta - self.drift.regression.solve(self.drift.curve())[0, : len(weighed.beta)]
        )

    def _weigh_without_drift(self, emphasis: Array | None) -> Weighed:
        weighed = self.method.weigh(self.model, emphasis, self.splits)
        if (factors := self.sample.factors) is not None:
            left, size = (
                abs(factors.sums(w)).sum()
                for w in (weighed.outcome_weight, abs(weighed.outcome_weight))
            )
            balanced = left <= np.finfo(size.dtype).eps ** 0.4 * size
            weighed = weighed._replace(
                status=worst(weighed.status, unless(balanced, Status.UNIDENTIFIED))
            )
        if emphasis is None:
            return weighed
        counted = (self.sample.rows.treated_weight > 0).astype(emphasis.dtype)
        total = dot(weighed.compared, counted)[:, None]
        return weighed._replace(
            outcome_weight=ratio(weighed.outcome_weight, total),
            compared=ratio(weighed.compared, total),
            emphasis=emphasis,
        )


def _with_take_up(model: Model) -> tuple[Model, ...]:
    sample = model.sample
    if sample.rows.take_up is None:
        return (model,)
    return model, model.of_outcome(sample.with_rows(y=sample.rows.take_up))


#: What a method that does not split the rows is given for its splits.
UNSPLIT = Splits(FoldSource(None, None), 1, SplitPlan("none"))
