"""The one driver of the estimator, for the public functions and for ``sattjax.fit`` alike.

The stages are ``prepare_data``, ``Side.of``, ``Side.weigh`` and ``Side.measure``. Given JAX arrays
they trace, and given NumPy arrays they run at once. Only the splits may be run differently,
through ``Splits.run``. Outside the core, import from here.
"""

from typing import NamedTuple

from ._inference.influence import influence
from ._inference.variance import Units
from ._kernels.arrays import Array, namespace
from ._kernels.linalg import dot, ratio
from ._matching import tallies
from ._matching.algorithm import Urn, widen
from ._matching.splits import Source, Splits, Sums, Tally, count_splits, sum_splits
from ._methods import CONSTANT, MATCHING, METHODS
from ._methods.method import Method, Weighed
from ._regression.outcome import Model, fit_model
from ._sample.canonical import LARGE
from ._sample.folds import ROTATIONS, Plan
from ._sample.preparing import Data, prepare_data
from ._sample.sample import Sample


class Measured(NamedTuple):
    """An estimate that is a weighted sum of outcomes. Rows are in the caller's order."""

    estimate: Array
    influence: Array
    outcome_weight: Array


class Side(NamedTuple):
    """The comparison of one arm with the model of the other."""

    method: Method
    model: Model
    splits: Splits

    @classmethod
    def of(cls, sample: Sample, method: Method, splits: Splits) -> "Side":
        """Fit the whole-sample regressions."""
        return cls(method, fit_model(sample, method.regress), splits)

    @property
    def sample(self) -> Sample:
        """The prepared rows."""
        return self.model.sample

    def weigh(self, emphasis: Array | None = None) -> Weighed:
        """The weights of the mean effect, or of that in each line of ``emphasis``."""
        weighed = self.method.weigh(self.model, emphasis, self.splits)
        if emphasis is None:
            return weighed
        total = dot(weighed.compared, (self.sample.rows.target > 0).astype(emphasis.dtype))[:, None]
        return weighed._replace(
            outcome_weight=ratio(weighed.outcome_weight, total),
            compared=ratio(weighed.compared, total),
        )

    def measure(self, weighed: Weighed, line: int = 0) -> Measured:
        """The estimate that one line of weights gives, with its influence values."""
        weight, restore = weighed.outcome_weight[line], self.sample.restore
        compared = weighed.compared[line] if self.method.splits else None
        values = influence(self.model, weight, weighed.score_share, compared)
        return Measured(dot(weight, self.sample.rows.y), restore(values), restore(weight))

    def differences(self, weighed: Weighed) -> Array:
        """Each averaged row's own effect plus noise, in the caller's order; zero at other rows."""
        counted = (self.sample.rows.target > 0) & (weighed.compared[0] != 0)
        return self.sample.restore(namespace(counted).where(counted, weighed.difference, 0))
