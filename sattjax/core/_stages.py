"""The one driver of the estimator, for the public functions and for ``sattjax.fit`` alike.

The stages are ``prepare_data``, the methods of ``ArmFit``, and ``pool_arms``.
Given JAX arrays they trace, and given NumPy arrays they run at once. Only the splits may be run
differently, as ``Splits`` says.
"""

from typing import NamedTuple

import numpy as np

from ._drift.design import DriftDesign
from ._drift.posterior import Drift
from ._inference.drift_error import DriftError
from ._inference.estimands import LinearEstimate
from ._inference.variance import influence
from ._kernels.arrays import Array, namespace
from ._kernels.linalg import dot, mean, ratio, root
from ._methods import SMOOTH
from ._methods.method import Method, OutcomeWeights
from ._regression import Model, fit_model
from ._sample.folds import SplitPlan
from ._sample.sample import Sample, Status, unless, worst
from ._splits import Splits


class ArmFit(NamedTuple):
    """The comparison of one arm with the model of the other."""

    method: Method
    #: Of the outcome, and of any take-up.
    models: tuple[Model, ...]
    splits: Splits
    #: Where the method allows for drift: that of each model, and how many times as much it bends
    #: past the cutoff.
    drifts: tuple[Drift, ...] = ()
    multiple: Array | float = 1.0

    @classmethod
    def of(
        cls, sample: Sample, method: Method, splits: Splits, multiple: Array | float = 1.0
    ) -> "ArmFit":
        """Fit the whole-sample regressions."""
        models = _with_take_up(fit_model(sample, method.regress))
        return cls(method, models, splits, _fit_drifts(models, method), multiple)

    @property
    def model(self) -> Model:
        """Of the outcome."""
        return self.models[0]

    @property
    def sample(self) -> Sample:
        """The prepared rows."""
        return self.model.sample

    def with_outcome(self, y: Array) -> "ArmFit":
        """For another outcome of the same rows, centred and in stored order. Much is shared."""
        sample = self.sample.with_rows(y=y)
        if self.method.regress is not SMOOTH.regress:  # Its terms depend on the outcome.
            return ArmFit.of(sample, self.method, self.splits)
        model, drifts = self.model.of_outcome(sample), self.drifts
        if drifts:
            design = drifts[0].design
            drifts = (Drift.of(design, model, design.shocks(model)), *drifts[1:])
        return self._replace(models=(model, *self.models[1:]), drifts=drifts)

    def under(self, method: Method) -> "ArmFit":
        """The same rows under another method."""
        if method is self.method:
            return self
        if method.regress is not self.method.regress:
            return ArmFit.of(self.sample, method, self.splits)
        return self._replace(method=method, drifts=_fit_drifts(self.models, method))

    def weigh(self, targets: Array | None = None, larger: tuple[Drift, ...] = ()) -> OutcomeWeights:
        """The weights of the mean effect, or of its weighted mean under each row of ``targets``.

        Where drift is allowed for, that suits bands of the score. Other groups need the ``larger``
        model of ``drifting_slopes``.
        """
        if targets is None:
            return self.weigh_sums(None)
        counted = self.sample.rows.treated_weight
        if not self.method.splits:
            total = mean(targets, counted)[:, None]
            return self.weigh_sums(ratio(targets, total), larger)._replace(targets=targets)
        # A row's share of the mean depends on the splits.
        weighed = self.weigh_sums(targets)
        total = dot(weighed.compared, (counted > 0).astype(targets.dtype))[:, None]
        return weighed._replace(
            outcome_weight=ratio(weighed.outcome_weight, total),
            compared=ratio(weighed.compared, total),
        )

    def weigh_sums(self, targets: Array | None, larger: tuple[Drift, ...] = ()) -> OutcomeWeights:
        """The weights of the mean of each row of ``targets`` times the effect."""
        if self.drifts:
            weighed = self._weigh_with_drift(targets, larger)
        else:
            weighed = self.method.weigh(self.model, targets, self.splits)
        if (factors := self.sample.factors) is not None:
            weights = weighed.outcome_weight
            left, size = (abs(factors.sums(w)).sum() for w in (weights, abs(weights)))
            balanced = left <= np.finfo(size.dtype).eps ** 0.4 * size
            status = worst(weighed.status, unless(balanced, Status.UNIDENTIFIED))
            weighed = weighed._replace(status=status)
        return weighed._replace(targets=targets)

    def drifting_slopes(self, moderators: Array) -> tuple[Drift, ...]:
        """The larger model of each drift, in which the covariates' slopes drift too."""
        smaller = self.drifts[0].design
        terms = smaller.terms.with_slopes(self.sample, moderators)
        design = DriftDesign.with_terms(self.sample, smaller.regression, terms, ())
        return tuple(Drift.of(design, each.model, each.partialled.shocks) for each in self.drifts)

    def are_bands(self, groups: Array) -> Array:
        """Whether each group holds all the treated rows from its lowest score to its highest.

        The shared drift is the model's mean error at each score, so it is all that a band needs.
        """
        xp, counted = namespace(groups), self.sample.rows.treated_weight[None] > 0
        members, score = counted & (groups > 0), self.drifts[0].design.terms.shared.hinges.x[None]
        low = xp.where(members, score, np.inf).min(axis=1, keepdims=True)
        high = xp.where(members, score, -np.inf).max(axis=1, keepdims=True)
        return (groups * counted == (counted & (score >= low) & (score <= high))).all()

    def measure(
        self, weighed: OutcomeWeights, index: int = 0, centred: Array = None
    ) -> LinearEstimate:
        """The estimate that one set of weights gives. ``centred`` is as in ``influence``."""
        sample, weight = self.sample, weighed.outcome_weight[index]
        xp, compared = namespace(weight), weighed.compared[index] if self.method.splits else None
        of_take_up = weight if weighed.take_up_weight is None else weighed.take_up_weight[index]
        pairs = list(zip(weighed.models or self.models, (weight, of_take_up), strict=False))
        parts = [dot(own, model.sample.rows.y) for model, own in pairs]
        if sample.rows.take_up is not None:
            # Where nobody takes it up, the first stage is zero but for rounding.
            size = dot(abs(of_take_up), abs(sample.rows.take_up))
            parts[1] = xp.where(
                abs(parts[1]) <= np.finfo(size.dtype).eps ** 0.6 * size, 0, parts[1]
            )
        values = [
            influence(model, own, weighed.score_share, compared, centred) for model, own in pairs
        ]
        targets = 1 if weighed.targets is None else weighed.targets[index]
        errors = weighed.drift_errors
        return LinearEstimate(
            parts=sample.sign * xp.stack(parts),
            influences=sample.sign * sample.restore(xp.stack(values)),
            weight=sample.sign * sample.restore(weight),
            members=sample.restore(sample.rows.treated_weight * targets),
            code=weighed.status,
            drift=(errors[index].times(sample.sign),) if errors else (),
            multiple=self.multiple,
        )

    def differences(self, weighed: OutcomeWeights) -> Array:
        """Each averaged row's outcome less its comparison, in the caller's order."""
        counted = (self.sample.rows.treated_weight > 0) & (weighed.compared[0] != 0)
        difference = self.drifts[0].errors() if self.drifts else weighed.difference
        return self.sample.restore(namespace(counted).where(counted, difference, 0))

    def beta(self, weighed: OutcomeWeights) -> Array:
        """The slopes of the whitened x, as the method estimates them."""
        return self.drifts[0].beta() if self.drifts else weighed.beta

    def _weigh_with_drift(self, targets: Array | None, larger: tuple[Drift, ...]) -> OutcomeWeights:
        """The outcome and any take-up each have their own drift, and so their own weights."""
        counted = self.sample.rows.treated_weight
        whole = ratio(counted, counted.sum())[None]
        shares = whole if targets is None else whole * targets

        def weigh(drift: Drift, larger: Drift | None) -> tuple[Array, list[DriftError]]:
            if larger is None:
                return drift.mean_errors(shares)
            # Only a group's departure comes from the larger model, so groups average to the mean.
            totals = shares.sum(axis=1, keepdims=True)
            return larger.mean_errors(shares - totals * whole, totals * drift.mean_errors(whole)[0])

        (weights, errors), *others = map(weigh, self.drifts, larger or (None, None))
        weighed = OutcomeWeights(
            weights, weights, self.model.error, self.model.beta, drift_errors=errors
        )
        if not others:
            return weighed
        ((take_up_weight, take_up_errors),), controls = others, self.model.regression.weight
        y, take_up = (drift.errors() for drift in self.drifts)
        sizes = root(dot(controls, y * y) * dot(controls, take_up * take_up))
        correlation = ratio(dot(controls, y * take_up), sizes)
        errors = [
            a.with_take_up(b, correlation) for a, b in zip(errors, take_up_errors, strict=True)
        ]
        return weighed._replace(take_up_weight=take_up_weight, drift_errors=errors)


def _fit_drifts(models: tuple[Model, ...], method: Method) -> tuple[Drift, ...]:
    if method.drift is None:
        return ()
    design = DriftDesign.of(models[0], method.drift)
    return tuple(Drift.of(design, model, design.shocks(model)) for model in models)


def _with_take_up(model: Model) -> tuple[Model, ...]:
    sample = model.sample
    if sample.rows.take_up is None:
        return (model,)
    return model, model.of_outcome(sample.with_rows(y=sample.rows.take_up))


#: What a method that does not split the rows is given for its splits.
UNSPLIT = Splits(None, None, 1, SplitPlan("none"))
