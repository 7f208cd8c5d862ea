"""The anchored method: the regression on both arms, with the priors that real effects bear out."""

import dataclasses
from typing import Any, ClassVar, Self

from .._drift.both_arms import BothArms, BothDesigns, Sizes
from .._drift.design import DriftDesign
from .._drift.priors import ANCHORED_PRIORS, POOLED_PRIORS, BothArmsPriors
from .._inference.estimands import LinearEstimate
from .._kernels.arrays import Array
from .._regression import Model
from .drifting import AdaptiveFit, DriftingFit
from .method import Feature, Options, OutcomeWeights


@dataclasses.dataclass(frozen=True)
class AnchoredFit(DriftingFit):
    """The effect varies along the score no more than real effects do, so the treated show drift."""

    drift: BothArms
    both_designs: BothDesigns

    name = kind = "anchored"
    title = "regression on both arms, with the effect anchored at the cutoff"
    features: ClassVar = AdaptiveFit.features | {Feature.VARIATION}
    drift_model = AdaptiveFit.drift_model
    priors: ClassVar[BothArmsPriors] = ANCHORED_PRIORS
    breakdown_of = "variation"

    @staticmethod
    def known_first_stage(weighted: Any, plain: Any) -> Any:
        """Its own weights lean to the cutoff, so they could give more than took part."""
        return plain

    @classmethod
    def unfitted(cls, controls: tuple[Model, ...], options: Options, design: DriftDesign) -> Self:
        """The treated rows' design joins the controls'."""
        both = BothDesigns.of(controls[0], design, cls.priors)
        return cls(controls, options, design, None, 0.0, None, both)  # type: ignore[arg-type]

    def fit_drift(self, model: Model, removed: Array | float) -> BothArms:
        """Fit both arms."""
        sizes = Sizes(self.options.multiple, self.options.variation)
        return BothArms.of(self.both_designs, model, sizes, removed)

    def with_options(self, options: Options) -> Self:
        """The multiples are part of the prior, so the estimate moves with them."""
        return dataclasses.replace(self, options=options).refitted()

    def tuning(self) -> dict[str, Any]:
        """The multiples of the drift and of the effect's variation."""
        return super().tuning() | {"variation": self.options.variation}

    def by_controls(self) -> DriftingFit:
        """The adaptive fit."""
        return AdaptiveFit.unfitted(self.models, self.options, self.design).refitted()

    def influence(
        self, model: Model, weight: Array, found: OutcomeWeights, index: int, centred: Array | None
    ) -> Array:
        """The treated rows' noise reaches the estimate through the fit too."""
        assert found.shares is not None
        return self.drift.influence(model, weight, found.shares[index], centred)

    def at_cutoff(self, shares: Array, distance: Array) -> list[LinearEstimate]:
        """The effect at the cutoff, at the covariates' means under each vector of shares."""
        drift = self.varying_slopes or self.drift
        assert isinstance(drift, BothArms)
        found = self.with_errors(*drift.jump(shares, distance))._replace(shares=shares)
        of_jump = _AtCutoff(**{f.name: getattr(self, f.name) for f in dataclasses.fields(self)})
        return [of_jump.measure(self.checked(found), i) for i in range(len(shares))]


class _AtCutoff(AnchoredFit):
    """Measures the jump, which has no treated rows' mean in it."""

    def influence(
        self, model: Model, weight: Array, found: OutcomeWeights, index: int, centred: Array | None
    ) -> Array:
        assert found.shares is not None
        # In a fuzzy design the curve is that of the outcome less the effect of take-up.
        slope = self.drift.untreated.slope() * (model is (found.models or self.models)[0])
        return self.drift.jump_influence(model, weight, found.shares[index], slope)


class PooledFit(AnchoredFit):
    """The same engine under ``pooled()``'s priors, which let the effect vary far more."""

    name = kind = "pooled"
    priors = POOLED_PRIORS
