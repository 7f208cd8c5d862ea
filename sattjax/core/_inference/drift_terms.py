"""Step 1 of the robust model: the terms H in which the drift is written. See docs/robust.md.

The drift is the error of the controls' regression, as a function of the score. It is a sum of
terms with random coefficients. They come in up to three blocks, each with its own size tau:

- the shared drift: the score and 30 hinges, in every row;
- with comparison rows, the own drift: the same terms, in the rows under the rule alone;
- for comparisons between rows, the drifting slopes: each covariate times the score and 6 hinges,
  and a level for each group that is compared.
"""

import functools
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from .._kernels.arrays import Array, namespace
from .._kernels.blocks import map_rows, sum_rows
from .._kernels.indexing import count
from .._kernels.linalg import dot, mean, ratio, root
from .._kernels.sorting import quantile
from .._sample.sample import Sample

_KNOTS, _SLOPE_KNOTS = 30, 6
#: The scales of the blocks' half-Cauchy priors on tau. Priors with lighter tails give narrower
#: intervals, but miss a strong curve in small samples.
_SHARED_SCALE, _OWN_SCALE, _SLOPES_SCALE = 0.17, 0.1, 0.17
#: Standardised covariates are clipped here, so that no outlier carries a drifting slope.
_CLIP = 4.0
#: A group's level may be this many times as large as the other terms of its block.
_LEVEL = 3.0


class Block(NamedTuple):
    """Terms whose coefficients have the same standard deviation, tau times sigma."""

    size: int
    prior_scale: float


class DriftTerms(NamedTuple):
    """The terms H. Arrays of rows are in stored order, with the rows on the last axis."""

    #: The standardised score, which rises towards the treated.
    score: Array
    knots: Array
    #: For each term, whether it is a hinge that no control reaches.
    unseen: Array
    #: With comparison rows: 1 at the other rows.
    under_rule: Array | None = None
    #: For drifting slopes: the covariates, their hinges' knots, and the groups' indicators.
    covariates: Array | None = None
    slope_knots: Array | None = None
    groups: Array | None = None

    @classmethod
    def of(cls, sample: Sample) -> "DriftTerms":
        """The terms behind the average effect."""
        rows, xp = sample.rows, namespace(sample.rows.q)
        score = _standardised_score(sample)
        knots = _knots(score, rows.weight > 0, _KNOTS)
        unseen = _unseen(knots, score, rows.control)
        if rows.comparison is None:
            return cls(score, knots, unseen)
        own_unseen = _unseen(knots, score, rows.control & ~rows.comparison)
        under_rule = (~rows.comparison).astype(score.dtype)
        return cls(score, knots, xp.concatenate([unseen, own_unseen]), under_rule)

    def with_slopes(self, sample: Sample, groups: Array | None = None) -> "DriftTerms":
        """The same and the drifting slopes. ``groups`` holds an indicator for each group."""
        rows, xp = sample.rows, namespace(self.score)
        covariates = _standardised_covariates(sample)
        groups = covariates[:0] if groups is None else groups
        if len(covariates) + len(groups) == 0:
            return self
        # A group with no controls shows no level of its own, and is taken to have none.
        groups = _LEVEL * groups * (dot(groups, rows.control.astype(groups.dtype)) > 0)[:, None]
        knots = _knots(self.score, rows.weight > 0, _SLOPE_KNOTS)
        unseen = xp.tile(_unseen(knots, self.score, rows.control), len(covariates))
        unseen = xp.concatenate([self.unseen, unseen, xp.zeros(len(groups), bool)])
        return self._replace(unseen=unseen, covariates=covariates, slope_knots=knots, groups=groups)

    @property
    def blocks(self) -> list[Block]:
        """The blocks, in the order of their terms."""
        blocks = [Block(_KNOTS + 1, _SHARED_SCALE)]
        if self.under_rule is not None:
            blocks.append(Block(_KNOTS + 1, _OWN_SCALE))
        if self.covariates is not None:
            blocks.append(Block(len(self.unseen) - len(blocks) * (_KNOTS + 1), _SLOPES_SCALE))
        return blocks

    @property
    def inputs(self) -> tuple[Array, ...]:
        """What ``at`` takes, for every row."""
        return self.score, self.under_rule, self.covariates, self.groups

    def at(self, score: Array, under_rule: Array, covariates: Array, groups: Array) -> Array:
        """The value of each term at these rows, with shape (terms, rows)."""
        terms = [hinges(score, self.knots)]
        if under_rule is not None:
            terms.append(terms[0] * under_rule[None, :])
        if covariates is not None:
            slopes = covariates[:, None, :] * hinges(score, self.slope_knots)[None]
            terms += [slopes.reshape(len(covariates) * (_SLOPE_KNOTS + 1), len(score)), groups]
        return terms[0] if len(terms) == 1 else namespace(score).concatenate(terms)

    def totals(self, weights: Array) -> Array:
        """``weights @ H``: each term's sum under each set of weights."""
        return sum_rows(lambda w, *rows: dot(w, self.at(*rows).T), weights, *self.inputs)

    def curves(self, coefficients: Array, where: Array | None = None) -> Array:
        """``H @ c``: the drift at every row, for each set of coefficients."""
        return map_rows(lambda *rows: dot(coefficients, self.at(*rows)), *self.inputs, where=where)


def hinges(score: Array, knots: Array) -> Array:
    """The score, and then max(score - knot, 0) for each knot, scaled by ``_steps``.

    With random coefficients, their sum is a curve whose slope is a random walk along the score.
    """
    xp, steps = namespace(score), _steps(len(knots)).astype(score.dtype)
    floor = np.append(-np.inf, np.zeros(len(knots))).astype(score.dtype)
    lines = xp.stack([steps, -steps * xp.pad(knots, (1, 0))], axis=1)
    return xp.maximum(dot(lines, xp.stack([score, xp.ones_like(score)])), floor[:, None])


@functools.cache
def _steps(n_knots: int) -> np.ndarray:
    """1 for the score itself, and for each knot the root of its stretch of a normal score.

    The score's own stretches would let a long tail take all the bending.
    """
    shares = np.clip(np.arange(n_knots + 1) / n_knots, 0.005, 0.995)
    return np.append(1, np.sqrt(np.diff([NormalDist().inv_cdf(share) for share in shares])))


def _knots(score: Array, present: Array, n_knots: int) -> Array:
    return quantile(score, present, ((np.arange(n_knots) + 0.5) / n_knots).astype(score.dtype))


def _unseen(knots: Array, score: Array, controls: Array) -> Array:
    xp = namespace(score)
    return xp.pad(knots >= xp.where(controls, score, -np.inf).max(), (1, 0))


def _standardised_score(sample: Sample) -> Array:
    rows, xp = sample.rows, namespace(sample.rows.q)
    score = rows.q if rows.margin is None else rows.margin
    present = (rows.weight > 0).astype(score.dtype)
    score = score - mean(score, present)
    score = ratio(score, root(mean(score**2, present)))
    controls = rows.control if rows.comparison is None else rows.control & ~rows.comparison
    rising = mean(score, rows.target) >= mean(score, controls.astype(score.dtype))
    return xp.where(rising, score, -score)


def _standardised_covariates(sample: Sample) -> Array:
    """Each with variance 1, clipped, and then over the root of their number.

    One that is constant under the rule, as the comparison rows' indicator is, is left at zero.
    """
    rows, basis, xp = sample.rows, sample.x_basis, namespace(sample.rows.q)
    loadings = ratio(basis.matrix, basis.metric[None, :])  # These undo the whitening.
    covariates = dot(ratio(loadings, root((loadings**2).sum(axis=1))[:, None]), rows.x)
    used = rows.control | (rows.target > 0)
    used = (used if rows.comparison is None else used & ~rows.comparison).astype(rows.x.dtype)
    varies = mean((covariates - mean(covariates, used)[:, None]) ** 2, used) > 1e-6
    clipped = xp.where(varies[:, None], xp.clip(covariates, -_CLIP, _CLIP), 0)
    return ratio(clipped, root(count(varies).astype(clipped.dtype)))
