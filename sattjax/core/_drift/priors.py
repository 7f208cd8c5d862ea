"""The models of the drift: which terms each has, and how large it takes them to be.

The terms come in blocks. A block's coefficients are normal, with mean zero and standard deviation
tau times sigma, where sigma is that of the outcome's noise. Each block's tau has a prior.
"""

import dataclasses
import functools
from statistics import NormalDist

import jax
import numpy as np

from .._kernels.arrays import Array
from .._kernels.linalg import root


@dataclasses.dataclass(frozen=True)
class Prior:
    """The distribution of one block's tau, on a grid that is evenly spaced in logs."""

    median: float
    #: The standard deviation of log tau. Without one, tau is half-Cauchy.
    log_sd: float | None = None
    ends: tuple[float, float] = (0.002, 50)
    #: The grid's size for the mean effect, and as comparison rows and groups each add a block.
    #: Every combination of the blocks' taus is tried, so more blocks take coarser grids.
    sizes: tuple[int, ...] = (48, 16, 10)

    @functools.cache  # noqa: B019  There are only a few priors, and they are constants.
    def grid(self, added_blocks: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The values of tau, and the chance that it lies nearest to each."""
        taus = np.geomspace(*self.ends, self.sizes[min(added_blocks, len(self.sizes) - 1)])
        edges = np.sqrt(taus[1:] * taus[:-1]) / self.median
        if self.log_sd is None:
            below = np.arctan(edges) * 2 / np.pi
        else:
            below = np.array([NormalDist(0, self.log_sd).cdf(edge) for edge in np.log(edges)])
        return taus, np.maximum(np.diff(below, prepend=0, append=1), 1e-15)


#: For terms that the controls show well, and that should hardly be shrunk.
WIDE = Prior(3, ends=(3, 3), sizes=(1,))


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class DriftModel:
    """What a method that allows for drift assumes."""

    #: As summaries and plots name its figures.
    name: str
    #: The drift that all rows share.
    shared: Prior
    #: With comparison rows, the further drift of the rows under the rule. With no covariates, it
    #: must also hold what they would have explained.
    own: Prior
    own_without_covariates: Prior
    #: For comparisons between rows, the drift in the covariates' slopes.
    slopes: Prior
    #: The outcome's curve in the residual, beyond a line. Without a prior, the spline is free.
    curve: Prior | None = None
    #: Bending that starts past the cutoff, which no control shows. Comparison rows do show it, as
    #: part of the shared drift. With them, the drift may step at the cutoff instead.
    late: Prior | None = None
    step: Prior | None = None
    #: Whether it allows for a shock in any cluster or at any score. Otherwise it does so only
    #: where the rows of a cluster share their score.
    any_shocks: bool = False

    @property
    def needs_covariates(self) -> bool:
        """A free spline of the score itself would leave the controls nothing to say of drift."""
        return self.curve is None


# Priors with lighter tails give narrower intervals, but miss a strong curve in small samples.
ROBUST_DRIFT = DriftModel(
    "robust",
    shared=Prior(0.17),
    own=Prior(0.1),
    own_without_covariates=Prior(0.25),
    slopes=Prior(0.17),
)

ADAPTIVE_DRIFT = DriftModel(
    "adaptive",
    shared=Prior(0.11, 1.0, (0.015, 15), (13, 10, 7)),
    own=Prior(0.06, 1.0, (0.015, 8), (9, 9, 6)),
    own_without_covariates=Prior(0.13, 1.0, (0.015, 8), (9, 9, 6)),
    slopes=Prior(0.1, 1.5, (0.005, 15), (10, 10, 7)),
    curve=Prior(0.02, 1.5, (0.01, 3), (4, 3, 3)),
    late=Prior(0.13, 0.8, (0.04, 1), (5,)),
    step=Prior(0.02, 1.5, (0.01, 2), (2,)),  # Nine times in ten, next to none.
    any_shocks=True,
)


@dataclasses.dataclass(frozen=True)
class Anchor:
    """How much real effects vary along the score: in proportion to their size.

    Tau is log-normal, with a median of ``hypot(least, per_size * size)``.
    """

    least: float
    per_size: float
    log_sd: float
    #: The chance that the effect is not like real ones, and the prior that then holds.
    doubt: float
    otherwise: Prior
    #: The multiple of the median that one real effect in twenty exceeds.
    unusual: float

    def median(self, size: Array) -> Array:
        """The median of tau, for an effect of this size in units of the noise."""
        return root(self.least**2 + (self.per_size * size) ** 2)


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class BothArmsPriors:
    """What the regression on both arms assumes. The blocks are those of ``DriftModel``."""

    curve: Prior
    late: Prior
    shared: Prior
    #: The effect's variation along the score. With an anchor, this serves only the first pass,
    #: which finds the effect's size.
    effect: Prior
    anchor: Anchor | None = None
    own: Prior = Prior(0.06, 1.0, (0.02, 3), (5, 5, 3))
    own_without_covariates: Prior = Prior(0.13, 1.0, (0.02, 3), (5, 5, 3))
    step: Prior = Prior(0.02, 1.5, (0.01, 2), (2,))
    slopes: Prior = Prior(0.1, 1.5, (0.02, 3), (5, 5, 4))
    #: The size of the curve in the covariates' part of the score, beside that in the residual.
    index_size: float = 0.0
    #: Whether ``drift`` scales every bend past the last control, and not only the late ones.
    scales_unseen: bool = False
    #: An arm's noise has at least this share of the other's variance. One with none, as where a
    #: binary outcome never varies in it, would decide the drift alone.
    least_noise: float = 0.01
    #: Each arm's noise is shrunk towards that of both, by so many degrees of freedom.
    borrowed_dof: float = 0.0


POOLED_PRIORS = BothArmsPriors(
    curve=Prior(0.02, 1.5, (0.02, 1.5), (3,)),
    late=Prior(0.3, 0.6, (0.08, 2), (6,)),
    shared=Prior(0.11, 1, (0.02, 6), (8,)),
    effect=Prior(0.8, 1.8, (0.015, 30), (9,)),
)

_EFFECT_GRID = (0.02, 12), (7, 7, 5)
# The anchor's median is two and a half times what experiments show, on purpose.
ANCHORED_PRIORS = BothArmsPriors(
    curve=Prior(0.02, 1.5, (0.02, 1.5), (3, 2)),
    late=Prior(0.15, 0.9, (0.05, 1.2), (4,)),
    shared=Prior(0.11, 1, (0.035, 3), (5, 5, 4)),
    effect=Prior(0.1, 1.5, *_EFFECT_GRID),
    anchor=Anchor(
        0.03, 0.25, 1.0, doubt=0.1, otherwise=Prior(0.8, 1.8, *_EFFECT_GRID), unusual=2.1
    ),
    index_size=0.5,
    scales_unseen=True,
    least_noise=0.1,
    borrowed_dof=10,
)
