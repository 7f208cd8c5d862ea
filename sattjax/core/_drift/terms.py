"""Step 1: the terms H in which the drift is written. See docs/drift.md.

The drift is the error of the controls' regression, as a function of the score. Arrays of rows are
in stored order, with the rows on the last axis. Each kind of block has the same methods: ``at``
gives its terms at some rows, ``totals`` is ``weights @ H`` and ``curves`` is ``H @ c``.
"""

import functools
from statistics import NormalDist
from typing import Any, NamedTuple

import numpy as np

from .._kernels.arrays import Array, namespace, normal_quantile, put, stop_gradient
from .._kernels.blocks import map_rows, sum_rows
from .._kernels.indexing import count, positions
from .._kernels.linalg import dot, mean, ratio, root
from .._kernels.piecewise import Hinges
from .._kernels.reductions import largest
from .._kernels.sorting import Ranking, rank
from .._kernels.tallies import copies, quantile_of_copies, ranking_of_copies
from .._sample.sample import Sample
from .priors import WIDE, DriftModel

_KNOTS, _SLOPE_KNOTS, _LATE_KNOTS = 30, 6, 8
#: Standardised covariates are clipped here, so that no outlier carries a drifting slope.
_CLIP = 4.0
#: The sizes of a moderator's level and drifting slope, beside the other terms of their block.
_MODERATOR_LEVEL, _MODERATOR_SLOPE = 10.0, 0.5
#: Beyond this many moderators, each has only a straight line in the score, at full size. Its hinges
#: would make the model too large to solve quickly.
_MOST_BENDING_MODERATORS = 20


class Bends(NamedTuple):
    """A line and its hinges. Their sum is a curve whose slope is a random walk."""

    hinges: Hinges
    #: For each term, whether it is a hinge that no control reaches.
    unseen: Array
    #: 1 at the rows that have these terms and 0 at the others. None means all rows.
    rows: Array | None = None

    @property
    def inputs(self) -> tuple[Array, Array | None]:
        """What ``at`` takes, for every row."""
        return self.hinges.x, self.rows

    def at(self, x: Array, rows: Array | None) -> Array:
        """The terms at these rows, with shape (terms, rows)."""
        return _only_at(rows, self.hinges.at(x))

    def totals(self, weights: Array) -> Array:
        """Each term's sum under each set of weights."""
        return self.hinges.totals(_only_at(self.rows, weights))

    def curves(self, coefficients: Array) -> Array:
        """The sum of the terms at every row, for each set of coefficients."""
        return _only_at(self.rows, self.hinges.curves(coefficients))


class Levels(NamedTuple):
    """Plain columns, such as a step at the cutoff."""

    #: Each has shape (columns, rows).
    columns: tuple[Array, ...]
    #: 1 at the rows that have these terms and 0 at the others.
    rows: Array

    @property
    def unseen(self) -> Array:
        """For each term, whether it is a hinge that no control reaches: none is."""
        return namespace(self.rows).zeros(sum(map(len, self.columns)), bool)

    @property
    def inputs(self) -> tuple[Array, ...]:
        """What ``at`` takes, for every row."""
        return self.rows, *self.columns

    def at(self, rows: Array, *columns: Array) -> Array:
        """The terms at these rows, with shape (terms, rows)."""
        return namespace(rows).concatenate([_only_at(rows, c.astype(rows.dtype)) for c in columns])

    def totals(self, weights: Array) -> Array:
        """Each term's sum under each set of weights."""
        return _totals(self, weights)

    def curves(self, coefficients: Array) -> Array:
        """The sum of the terms at every row, for each set of coefficients."""
        return _curves(self, coefficients)


class SlopeColumns(NamedTuple):
    """The standardised columns whose slopes may drift, each with shape (columns, rows)."""

    moderators: Array
    #: The covariates with a dummy for every level of a factor. None takes the sample's own.
    covariates: Array | None = None


class DriftingSlopes(NamedTuple):
    """Each covariate and moderator times a line and its hinges, and each moderator's level."""

    bends: Bends
    covariates: Array
    #: What rows are compared by, beyond the covariates: groups' indicators, or features.
    moderators: Array

    @property
    def unseen(self) -> Array:
        """For each term, whether it is a hinge that no control reaches."""
        xp, n_moderators = namespace(self.covariates), len(self.moderators)
        n_bending = n_moderators if n_moderators <= _MOST_BENDING_MODERATORS else 0
        hinges = xp.tile(self.bends.unseen, len(self.covariates) + n_bending)
        return xp.concatenate([hinges, xp.zeros(2 * n_moderators - n_bending, bool)])

    @property
    def inputs(self) -> tuple[Array, ...]:
        """What ``at`` takes, for every row."""
        return self.bends.hinges.x, self.covariates, self.moderators

    def at(self, score: Array, covariates: Array, moderators: Array) -> Array:
        """The terms at these rows, with shape (terms, rows)."""
        xp, moderators = namespace(score), moderators.astype(score.dtype)
        if len(moderators) <= _MOST_BENDING_MODERATORS:
            bending, straight = (
                xp.concatenate([covariates, _MODERATOR_SLOPE * moderators]),
                moderators[:0],
            )
        else:
            bending, straight = covariates, moderators
        slopes = bending[:, None, :] * self.bends.hinges.at(score)[None]
        slopes = slopes.reshape(len(bending) * (_SLOPE_KNOTS + 1), len(score))
        return xp.concatenate([slopes, straight * score[None, :], _MODERATOR_LEVEL * moderators])

    def totals(self, weights: Array) -> Array:
        """Each term's sum under each set of weights."""
        return _totals(self, weights)

    def curves(self, coefficients: Array) -> Array:
        """The sum of the terms at every row, for each set of coefficients."""
        return _curves(self, coefficients)


Block = Bends | Levels | DriftingSlopes
_BLOCKS = "shared", "own", "step", "slopes", "own_levels", "index_curve", "seen_late"


class BlockPrior(NamedTuple):
    """How many terms a block has, the values of its tau, and their prior chances."""

    size: int
    taus: np.ndarray
    chances: Array


class DriftTerms(NamedTuple):
    """The terms H, by block. A block that the model or the data do not call for is None."""

    model: DriftModel
    #: Of the standardised score, which rises towards the treated.
    shared: Bends
    #: With comparison rows: the same terms in the other rows alone, and a step at the cutoff.
    own: Bends | None = None
    step: Levels | None = None
    #: For comparing rows. With comparison rows, the moderators' levels and the covariates'
    #: slopes may also differ under the rule.
    slopes: DriftingSlopes | None = None
    own_levels: Levels | None = None
    #: Of the distance past the cutoff. No control has them, so they are not among ``blocks``.
    late: Bends | None = None
    #: As in ``Sample``.
    has_residual: Array | None = None
    #: Where the treated are fitted too, the late bends are among ``blocks``. So is any curve in
    #: the part of the score that the covariates explain.
    seen_late: Bends | None = None
    index_curve: Levels | None = None
    #: The rows in order of score, if that was needed.
    ranking: Ranking | None = None

    @classmethod
    def of(cls, sample: Sample, model: DriftModel, ranking: Ranking | None) -> "DriftTerms":
        """The terms behind the mean effect. ``ranking`` is that of ``rank_scores``."""
        rows, xp, score = sample.rows, namespace(sample.rows.q), _standardised_score(sample)
        last_control = _highest(score, _own_controls(sample))
        hinges = _hinges(sample, score, _KNOTS, last_control)
        shared = _bends(hinges, rows.control)
        terms = cls(model, shared, has_residual=sample.has_residual, ranking=ranking)
        if rows.comparison is None:
            if model.late is None or ranking is None:
                return terms
            return terms._replace(late=_late_bends(sample, score, ranking))
        under_rule = (~rows.comparison).astype(score.dtype)
        step = Levels((xp.stack([rows.past_cutoff]),), xp.ones_like(score)) if model.step else None
        return terms._replace(own=_bends(hinges, _own_controls(sample), under_rule), step=step)

    def with_slopes(self, sample: Sample, columns: SlopeColumns) -> "DriftTerms":
        """The terms with varying slopes, for comparing rows."""
        rows, moderators = sample.rows, columns.moderators
        covariates = _standardised_covariates(sample, columns.covariates)
        if len(covariates) + len(moderators) == 0:
            return self

        def shown_by(controls: Array) -> Array:
            """A group with no controls shows no level of its own, and is taken to have none."""
            return moderators * ((moderators != 0) & controls[None, :]).any(axis=1, keepdims=True)

        bends = _bends(_hinges(sample, self.shared.hinges.x, _SLOPE_KNOTS), rows.control)
        varying = self._replace(slopes=DriftingSlopes(bends, covariates, shown_by(rows.control)))
        if self.own is None or self.own.rows is None:
            return varying
        levels = rows.x, shown_by(_own_controls(sample))
        return varying._replace(own_levels=Levels(levels, self.own.rows))

    def for_both_arms(self, sample: Sample, residual: Array, index_size: float) -> "DriftTerms":
        """The terms of the regression that fits the treated too. They must have their ranking."""
        assert self.ranking is not None
        late = self.late or _late_bends(sample, self.shared.hinges.x, self.ranking)
        index = _index_curve(sample, residual, index_size) if index_size else None
        return self._replace(late=None, seen_late=late, index_curve=index)

    @property
    def blocks(self) -> list[Block]:
        """The blocks that are present, in the order of their terms."""
        return [block for name in _BLOCKS if (block := getattr(self, name)) is not None]

    def by_block(self, values: Array) -> dict[str, Array]:
        """Something for each term, cut along its first axis into the blocks, by their names."""
        names = [name for name in _BLOCKS if getattr(self, name) is not None]
        ends = np.cumsum([len(block.unseen) for block in self.blocks])
        return dict(zip(names, namespace(values).split(values, ends[:-1]), strict=True))

    @property
    def added_blocks(self) -> int:
        """How many blocks beside the shared one have a tau to estimate."""
        return (self.own is not None) + (self.slopes is not None)

    @property
    def priors(self) -> list[BlockPrior]:
        """The prior of each of ``blocks``."""
        model, found = self.model, []
        priors = model.shared, model.own, model.step, model.slopes, WIDE
        for block, prior in zip(self[1:6], priors, strict=True):
            if block is not None and prior is not None:
                found.append(BlockPrior(len(block.unseen), *prior.grid(self.added_blocks)))
        if self.own is not None:
            _, without = model.own_without_covariates.grid(self.added_blocks)
            chances = namespace(self.own.unseen).where(self.has_residual, found[1].chances, without)
            found[1] = found[1]._replace(chances=chances)
        return found

    @property
    def unseen(self) -> Array:
        """For each term, whether it is a hinge that no control reaches."""
        return namespace(self.shared.unseen).concatenate([block.unseen for block in self.blocks])

    @property
    def inputs(self) -> tuple[Array | None, ...]:
        """What ``at`` takes, for every row."""
        return tuple(values for block in self.blocks for values in block.inputs)

    def at(self, *inputs: Array) -> Array:
        """The terms at these rows, with shape (terms, rows)."""
        rest, terms = iter(inputs), []
        for block in self.blocks:
            terms.append(block.at(*(next(rest) for _ in block.inputs)))
        return terms[0] if len(terms) == 1 else namespace(terms[0]).concatenate(terms)

    def totals(self, weights: Array) -> Array:
        """Each term's sum under each set of weights."""
        return namespace(weights).concatenate([b.totals(weights) for b in self.blocks], axis=1)

    def curves(self, coefficients: Array) -> Array:
        """The drift at every row, for each set of coefficients."""
        ends = np.cumsum([len(block.unseen) for block in self.blocks])
        parts = namespace(coefficients).split(coefficients, ends[:-1], axis=1)
        first, *rest = (b.curves(part) for b, part in zip(self.blocks, parts, strict=True))
        return sum(rest, first)


def rank_scores(sample: Sample) -> Ranking:
    """The rows in order of score. A comparison row does not tie with one under the rule."""
    rows = _scale_rows(sample)
    ranking = rank(_score(sample), rows, apart=sample.rows.comparison)
    return ranking_of_copies(ranking, rows, sample.rows.counts)


def _only_at(rows: Array | None, values: Array) -> Array:
    return values if rows is None else values * rows[None, :]


def _totals(block: Any, weights: Array) -> Array:
    return sum_rows(lambda w, *rows: dot(w, block.at(*rows).T), weights, *block.inputs)


def _curves(block: Any, coefficients: Array) -> Array:
    return map_rows(lambda *rows: dot(coefficients, block.at(*rows)), *block.inputs)


@functools.cache
def _hinge_scales(n_knots: int) -> np.ndarray:
    """1 for the score, and for knot j of n, sqrt(normal quantile((j + 1) / n) - that of j / n).

    The distances between the score's own quantiles would let a long tail take all the bending.
    """
    shares = np.clip(np.arange(n_knots + 1) / n_knots, 0.005, 0.995)
    return np.append(1, np.sqrt(np.diff([NormalDist().inv_cdf(share) for share in shares])))


def _hinges(
    sample: Sample, score: Array, n_knots: int, last_control: Array | None = None
) -> Hinges:
    """The score, and max(score - knot, 0) for knots at evenly spaced quantiles.

    If no knot lies between ``last_control`` and the furthest treated row, one moves to the first.
    The drift could otherwise not bend past the cutoff.
    """
    xp, shares = namespace(score), (np.arange(n_knots) + 0.5) / n_knots
    knots = quantile_of_copies(
        score, _scale_rows(sample), sample.rows.counts, shares.astype(score.dtype)
    )
    if last_control is not None:
        furthest = _highest(score, sample.rows.treated_weight > 0)
        can_bend = ((knots >= last_control) & (knots < furthest)).any()
        nearest = xp.minimum(count(knots < last_control), n_knots - 1)
        knots = xp.where(can_bend, knots, put(knots, nearest, last_control))
    return Hinges.of(score, knots, _hinge_scales(n_knots))


def _bends(hinges: Hinges, controls: Array, rows: Array | None = None) -> Bends:
    xp, beyond = namespace(hinges.x), hinges.knots >= _highest(hinges.x, controls)
    return Bends(hinges, xp.concatenate([xp.zeros(1, bool), beyond]), rows)


def _late_bends(sample: Sample, score: Array, ranking: Ranking) -> Bends:
    """Hinges in the distance past the last control, with the first knot at that control.

    The distance is the larger of that in standard deviations and that in normal scores. In the
    short tail of a skewed score, the first alone would put many rows next to the cutoff.
    """
    xp, counted = namespace(score), sample.rows.treated_weight > 0
    normal = normal_quantile(stop_gradient(ranking.share_below.astype(score.dtype)))
    normal = xp.where(_rises(sample), normal, -normal)
    gaps = (values - _highest(values, _own_controls(sample)) for values in (score, normal))
    distance = xp.where(counted, xp.maximum(xp.maximum(*gaps), 0), 0)
    shares = xp.minimum((positions(_LATE_KNOTS, xp) + 1).astype(score.dtype) / _LATE_KNOTS, 0.99)
    ends = quantile_of_copies(distance, counted, sample.rows.counts, shares)
    widths = xp.diff(ends, prepend=xp.zeros(1, score.dtype))
    return Bends(Hinges.of(distance, ends[:-1], root(widths)), xp.ones(_LATE_KNOTS, bool))


def _index_curve(sample: Sample, residual: Array, size: float) -> Levels:
    """The square of the standardised part of the score that the covariates explain.

    The arms lie at opposite ends of that index. A curve in it would give them different slopes,
    which would pass for an effect.
    """
    xp, score, rows = (
        namespace(residual),
        _score(sample),
        copies(_scale_rows(sample), sample.rows.counts, residual),
    )
    index = score - residual - mean(score - residual, rows)
    variance = mean(index**2, rows)
    varies = variance > np.finfo(index.dtype).eps ** 0.7 * mean(score**2, rows)
    index = xp.where(varies, xp.clip(ratio(index, root(variance)), -_CLIP, _CLIP), 0)
    return Levels((size * index[None] ** 2,), xp.ones_like(index))


def _highest(values: Array, rows: Array) -> Array:
    return largest(namespace(values).where(rows, values, -largest(-values)))


def _own_controls(sample: Sample) -> Array:
    rows = sample.rows
    return rows.control if rows.comparison is None else rows.control & ~rows.comparison


def _scale_rows(sample: Sample) -> Array:
    """The rows that set the score's scale and the knots: all that have a score.

    With comparison rows, only those in the estimate count. A subset then usually cuts off the
    scores at which the comparison rows are treated, and those must not shrink the prior.
    """
    rows = sample.rows
    return rows.weight > 0 if rows.comparison is None else rows.control | (rows.treated_weight > 0)


def _score(sample: Sample) -> Array:
    return sample.rows.q if sample.rows.margin is None else sample.rows.margin


def _rises(sample: Sample) -> Array:
    """Whether the treated have the higher scores."""
    score = _score(sample)
    controls = _own_controls(sample).astype(score.dtype)
    return mean(score, sample.rows.treated_weight) >= mean(score, controls)


def _standardised_score(sample: Sample) -> Array:
    score = _score(sample)
    present = copies(_scale_rows(sample), sample.rows.counts, score)
    score = score - mean(score, present)
    score = ratio(score, root(mean(score**2, present)))
    return namespace(score).where(_rises(sample), score, -score)


def _standardised_covariates(sample: Sample, covariates: Array | None) -> Array:
    """The covariates with variance 1, clipped, and then over the root of their number.

    One that is constant under the rule, as the comparison rows' indicator is, is left at zero.
    """
    rows, basis, xp = sample.rows, sample.x_basis, namespace(sample.rows.q)
    if covariates is None:
        loadings = ratio(basis.matrix, basis.metric[None, :])  # These undo the whitening.
        covariates = dot(ratio(loadings, root((loadings**2).sum(axis=1))[:, None]), rows.x)
    used = rows.control | (rows.treated_weight > 0)
    if rows.counts is not None:  # The whitening took each row once.
        each = copies(used, rows.counts, rows.x)
        covariates = covariates - mean(covariates, each)[:, None]
        covariates = covariates / xp.maximum(root(mean(covariates**2, each)), 1e-6)[:, None]
    used = (used if rows.comparison is None else used & ~rows.comparison).astype(rows.x.dtype)
    varies = mean((covariates - mean(covariates, used)[:, None]) ** 2, used) > 1e-6
    clipped = xp.where(varies[:, None], xp.clip(covariates, -_CLIP, _CLIP), 0)
    return ratio(clipped, root(count(varies).astype(clipped.dtype)))
