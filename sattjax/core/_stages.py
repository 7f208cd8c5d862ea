"""The one driver of the estimator, for the public functions and for ``sattjax.fit`` alike.

The stages are ``prepare_data``, ``Side.of``, ``Side.weigh``, ``Side.measure`` and ``pool``. Given
JAX arrays they trace, and given NumPy arrays they run at once. Only the splits may be run
differently, as ``Splits`` says. Outside the core, import from here.
"""

from typing import NamedTuple

import numpy as np

from ._inference.drift import Drift
from ._inference.estimands import Measured, invert_test, pool
from ._inference.influence import influence
from ._inference.mixture import Mixture, Robust
from ._inference.variance import Units
from ._kernels.arrays import Array, namespace
from ._kernels.factors import Factors
from ._kernels.linalg import dot, ratio
from ._matching.algorithm import Inputs
from ._matching.splits import FoldSource, Splits, count_splits
from ._methods import CONSTANT, METHODS, SMOOTH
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

    @classmethod
    def of(cls, sample: Sample, method: Method, splits: Splits) -> "Side":
        """Fit the whole-sample regressions."""
        outcomes = [y for y in (sample.rows.y, sample.rows.take_up) if y is not None]
        models = (fit_model(sample.with_rows(y=y), method.regress) for y in outcomes)
        return cls(method, tuple(models), splits)

    @property
    def model(self) -> Model:
        """Of the outcome."""
        return self.models[0]

    @property
    def sample(self) -> Sample:
        """The prepared rows."""
        return self.model.sample

    def weigh(self, emphasis: Array | None = None) -> Weighed:
        """The weights of the mean effect, or of that in each line of ``emphasis``."""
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
        counted = (self.sample.rows.target > 0).astype(emphasis.dtype)
        total = dot(weighed.compared, counted)[:, None]
        return weighed._replace(
            outcome_weight=ratio(weighed.outcome_weight, total),
            compared=ratio(weighed.compared, total),
            emphasis=emphasis,
        )

    def measure(self, weighed: Weighed, line: int = 0) -> Measured:
        """The estimate that one line of weights gives, with its influence values."""
        sample, weight = self.sample, weighed.outcome_weight[line]
        xp, compared = namespace(weight), weighed.compared[line] if self.method.splits else None
        parts = xp.stack([dot(weight, model.sample.rows.y) for model in self.models])
        values = [influence(model, weight, weighed.score_share, compared) for model in self.models]
        members = sample.rows.target * (1 if weighed.emphasis is None else weighed.emphasis[line])
        influences, weight = (sample.sign * sample.restore(v) for v in (xp.stack(values), weight))
        return Measured(
            sample.sign * parts, influences, weight, sample.restore(members), weighed.status
        )

    def smoothed(self) -> "Side":
        """The controls' regression as the method, which is what the drift is measured from."""
        if self.method.regress is SMOOTH.regress:
            return self._replace(method=SMOOTH)
        return Side.of(self.sample, SMOOTH, self.splits)

    def robust(self, drift: Drift, emphasis: Array | None = None) -> list[Measured]:
        """For a smoothed side, the estimates that allow for its drift."""
        weighed = self.weigh(emphasis)
        imbalance = drift.imbalance(weighed.outcome_weight)
        weighed = weighed._replace(outcome_weight=drift.correct(weighed.outcome_weight, imbalance))
        signed = self.sample.sign * namespace(imbalance).eye(
            len(self.models), dtype=imbalance.dtype
        )
        return [
            self.measure(weighed, line)._replace(
                mixture=drift.doubt(terms).transformed(signed), loadings=drift.loadings(terms)
            )
            for line, terms in enumerate(imbalance)
        ]

    def drift_test(self, drift: Drift) -> tuple[Array, Array]:
        """For a smoothed side, contrasts that are zero without drift, and their covariance."""
        lines = drift.test_weights()
        values = namespace(lines).stack([influence(self.model, line) for line in lines])
        return dot(lines, self.sample.rows.y), Units.stored(self.sample).covariance(values)

    def differences(self, weighed: Weighed) -> Array:
        """Each averaged row's outcome less its comparison, in the caller's order."""
        counted = (self.sample.rows.target > 0) & (weighed.compared[0] != 0)
        return self.sample.restore(namespace(counted).where(counted, weighed.difference, 0))
