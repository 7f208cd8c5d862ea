"""Step 1 of the robust model: the terms H in which the drift is written. See docs/robust.md.

The drift is the error of the controls' regression, as a function of the score. It is a sum of
terms with random coefficients. They come in up to three blocks, each with its own size tau:

- the shared drift: the score and 30 hinges, in every row;
- with comparison rows, the own drift: the same terms, in the rows under the rule alone;
- for comparisons between rows, the drifting slopes: each covariate times the score and 6 hinges.
  The traits by which rows are compared, such as groups, have the same, and a level besides.
"""

import functools
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from .._kernels.arrays import Array, namespace
from .._kernels.blocks import map_rows, sum_rows
from .._kernels.indexing import count
from .._kernels.linalg import dot, mean, ratio, root
from .._kernels.piecewise import Hinges
from .._kernels.sorting import quantile
from .._sample.sample import Sample

_KNOTS, _SLOPE_KNOTS = 30, 6
_SIZE = _KNOTS + 1
#: The scales of the blocks' half-Cauchy priors on tau. Priors with lighter tails give narrower
#: intervals, but miss a strong curve in small samples.
_SHARED_SCALE, _OWN_SCALE, _SLOPES_SCALE = 0.17, 0.1, 0.17
#: With no covariates, the own drift must also hold what they would have explained.
_OWN_SCALE_WITHOUT_COVARIATES = 0.25
#: Standardised covariates are clipped here, so that no outlier carries a drifting slope.
_CLIP = 4.0
#: The sizes of a trait's level and of its drifting slope, beside the other terms of their block.
_TRAIT_LEVEL, _TRAIT_SLOPE = 10.0, 0.5
#: Beyond this many traits, each has only a straight line in the score, at full size. Its hinges
#: would make the model too large to solve quickly.
_MOST_BENDING_TRAITS = 20


class TermBlock(NamedTuple):
    """Terms whose coefficients have the same standard deviation, tau times sigma."""

    size: int
    prior_scale: Array | float


class DriftingSlopes(NamedTuple):
    """The block of drifting slopes."""

    hinges: Hinges
    covariates: Array
    #: What rows are compared by, beyond the covariates: groups' indicators, or features.
    traits: Array

    @property
    def inputs(self) -> tuple[Array, ...]:
        """What ``at`` takes, for every row."""
        return self.hinges.x, self.covariates, self.traits

    def at(self, score: Array, covariates: Array, traits: Array) -> Array:
        """Each covariate and trait times each hinge, and then the traits' levels, at these rows."""
        xp, traits = namespace(score), traits.astype(score.dtype)
        if len(traits) <= _MOST_BENDING_TRAITS:
            bending, straight = xp.concatenate([covariates, _TRAIT_SLOPE * traits]), traits[:0]
        else:
            bending, straight = covariates, traits
        slopes = bending[:, None, :] * self.hinges.at(score)[None]
        slopes = slopes.reshape(len(bending) * (_SLOPE_KNOTS + 1), len(score))
        return xp.concatenate([slopes, straight * score[None, :], _TRAIT_LEVEL * traits])

    def unseen(self, controls: Array) -> Array:
        """For each term, whether it is a hinge that no control reaches."""
        xp, n_traits = namespace(controls), len(self.traits)
        n_bending = n_traits if n_traits <= _MOST_BENDING_TRAITS else 0
        hinges = xp.tile(_unseen(self.hinges, controls), len(self.covariates) + n_bending)
        return xp.concatenate([hinges, xp.zeros(2 * n_traits - n_bending, bool)])


class DriftTerms(NamedTuple):
    """The terms H. Arrays of rows are in stored order, with the rows on the last axis."""

    #: The standardised score, which rises towards the treated, and its hinges. With random
    #: coefficients, their sum is a curve whose slope is a random walk along the score.
    hinges: Hinges
    #: For each term, whether it is a hinge that no control reaches.
    unseen: Array
    #: With comparison rows: 1 at the other rows, and the scale of the own drift's prior.
    under_rule: Array | None = None
    own_scale: Array | None = None
    slopes: DriftingSlopes | None = None

    @classmethod
    def of(cls, sample: Sample) -> "DriftTerms":
        """The terms behind the average effect."""
        rows, xp, dtype = sample.rows, namespace(sample.rows.q), sample.rows.q.dtype
        hinges = _hinges(_standardised_score(sample), _scale_rows(sample), _KNOTS)
        unseen = _unseen(hinges, rows.control)
        if rows.comparison is None:
            return cls(hinges, unseen)
        unseen = xp.concatenate([unseen, _unseen(hinges, rows.control & ~rows.comparison)])
        scale = xp.where(sample.has_residual, _OWN_SCALE, _OWN_SCALE_WITHOUT_COVARIATES)
        return cls(hinges, unseen, (~rows.comparison).astype(dtype), scale.astype(dtype))

    def with_slopes(self, sample: Sample, traits: Array) -> "DriftTerms":
        """The same and the drifting slopes. ``traits`` has shape (traits, rows)."""
        xp, control = namespace(traits), sample.rows.control
        covariates = _standardised_covariates(sample)
        if len(covariates) + len(traits) == 0:
            return self
        # A group with no controls shows no level or slope of its own, and is taken to have none.
        traits = traits * ((traits != 0) & control[None, :]).any(axis=1, keepdims=True)
        hinges = _hinges(self.hinges.x, _scale_rows(sample), _SLOPE_KNOTS)
        slopes = DriftingSlopes(hinges, covariates, traits)
        unseen = xp.concatenate([self.unseen, slopes.unseen(control)])
        return self._replace(unseen=unseen, slopes=slopes)

    @property
    def blocks(self) -> list[TermBlock]:
        """The blocks, in the order of their terms."""
        blocks = [TermBlock(_SIZE, _SHARED_SCALE)]
        if self.under_rule is not None:
            blocks.append(TermBlock(_SIZE, self.own_scale))
        if self.slopes is not None:
            blocks.append(TermBlock(len(self.unseen) - len(blocks) * _SIZE, _SLOPES_SCALE))
        return blocks

    @property
    def inputs(self) -> tuple[Array, ...]:
        """What ``at`` takes, for every row."""
        return self.hinges.x, self.under_rule, *(() if self.slopes is None else self.slopes.inputs)

    def at(self, score: Array, under_rule: Array | None, *for_slopes: Array) -> list[Array]:
        """Each block's terms at these rows, with shape (terms, rows)."""
        blocks = [self.hinges.at(score)]
        if under_rule is not None:
            blocks.append(blocks[0] * under_rule[None, :])
        if self.slopes is not None:
            blocks.append(self.slopes.at(*for_slopes))
        return blocks

    def totals(self, weights: Array) -> Array:
        """``weights @ H``: each term's sum under each set of weights."""
        totals = [self.hinges.totals(weights)]
        if self.under_rule is not None:
            totals.append(self.hinges.totals(weights * self.under_rule[None, :]))
        if (slopes := self.slopes) is not None:
            totals.append(sum_rows(lambda w, *r: dot(w, slopes.at(*r).T), weights, *slopes.inputs))
        return namespace(weights).concatenate(totals, axis=1)

    def curves(self, coefficients: Array) -> Array:
        """``H @ c``: the drift at every row, for each set of coefficients."""
        curves, rest = self.hinges.curves(coefficients[:, :_SIZE]), coefficients[:, _SIZE:]
        if self.under_rule is not None:
            own, rest = self.hinges.curves(rest[:, :_SIZE]), rest[:, _SIZE:]
            curves = curves + own * self.under_rule[None, :]
        if (slopes := self.slopes) is not None:
            curves = curves + map_rows(lambda *rows: dot(rest, slopes.at(*rows)), *slopes.inputs)
        return curves


@functools.cache
def _hinge_scales(n_knots: int) -> np.ndarray:
    """1 for the score, and for knot j of n, sqrt(normal quantile((j + 1) / n) - that of j / n).

    The distances between the score's own quantiles would let a long tail take all the bending.
    """
    shares = np.clip(np.arange(n_knots + 1) / n_knots, 0.005, 0.995)
    return np.append(1, np.sqrt(np.diff([NormalDist().inv_cdf(share) for share in shares])))


def _hinges(score: Array, present: Array, n_knots: int) -> Hinges:
    """The score, and max(score - knot, 0) for knots at evenly spaced quantiles."""
    shares = ((np.arange(n_knots) + 0.5) / n_knots).astype(score.dtype)
    return Hinges.of(score, quantile(score, present, shares), _hinge_scales(n_knots))


def _unseen(hinges: Hinges, controls: Array) -> Array:
    xp = namespace(hinges.x)
    beyond = hinges.knots >= xp.where(controls, hinges.x, -np.inf).max()
    return xp.concatenate([xp.zeros(1, bool), beyond])


def _scale_rows(sample: Sample) -> Array:
    """The rows that set the score's scale and the knots: all that have a score.

    With comparison rows, only those in the estimate count. A subset then usually cuts off the
    scores at which the comparison rows are treated, and those must not shrink the prior.
    """
    rows = sample.rows
    return rows.weight > 0 if rows.comparison is None else rows.control | (rows.treated_weight > 0)


def _standardised_score(sample: Sample) -> Array:
    rows, xp = sample.rows, namespace(sample.rows.q)
    score = rows.q if rows.margin is None else rows.margin
    present = _scale_rows(sample).astype(score.dtype)
    score = score - mean(score, present)
    score = ratio(score, root(mean(score**2, present)))
    controls = rows.control if rows.comparison is None else rows.control & ~rows.comparison
    rising = mean(score, rows.treated_weight) >= mean(score, controls.astype(score.dtype))
    return xp.where(rising, score, -score)


def _standardised_covariates(sample: Sample) -> Array:
    """Each with variance 1, clipped, and then over the root of their number.

    One that is constant under the rule, as the comparison rows' indicator is, is left at zero.
    """
    rows, basis, xp = sample.rows, sample.x_basis, namespace(sample.rows.q)
    loadings = ratio(basis.matrix, basis.metric[None, :])  # These undo the whitening.
    covariates = dot(ratio(loadings, root((loadings**2).sum(axis=1))[:, None]), rows.x)
    used = rows.control | (rows.treated_weight > 0)
    used = (used if rows.comparison is None else used & ~rows.comparison).astype(rows.x.dtype)
    varies = mean((covariates - mean(covariates, used)[:, None]) ** 2, used) > 1e-6
    clipped = xp.where(varies[:, None], xp.clip(covariates, -_CLIP, _CLIP), 0)
    return ratio(clipped, root(count(varies).astype(clipped.dtype)))
