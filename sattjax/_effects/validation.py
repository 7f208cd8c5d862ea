"""Whether predicted effects hold up on rows that the learner never saw.

This is the sorted group effects of Chernozhukov, Demirer, Duflo and Fernández-Val (2018). The
data are halved, controls included, since matched differences share their controls' noise. One
half trains the learner, and the other measures effects as a fit of its own would.

Holding rows out cannot tell drift from an effect, since both halves have the same drift, and the
learner chose its direction after seeing it. So the test with drift allows for the steepest slope
that drift could give a prediction of that shape, however it was chosen.
"""

import contextlib
import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from .._data.terms import Request
from .._errors import DataError
from .._estimation.analysis import Analysis
from .._estimation.arm import Arm
from .._estimation.best_cutoff import read_costs
from .._estimation.contrasts import Contrast, contrast, critical_value
from .._estimation.estimator import Estimator
from .._estimation.moderators import KnownTerms, refuse_outcomes, warn_unchecked
from ..core._inference.estimands import LinearEstimate
from ..core._inference.mixture import NORMAL_WIDTH
from ..core._inference.variance import SamplingUnits
from ..core._sample.sample import Sample
from .differences import Differences, DriftingDifferences
from .drift import DriftBound
from .features import Features
from .learner import Ensemble, Learner, Training, mean_prediction
from .shrinkage import NEGLIGIBLE, Learnt, Shrinkage, split_line

_GROUPS = 5
_FEWEST_ROWS = 30
#: The shares of the rows that targeting considers treating.
SHARES = np.arange(1, 11) / 10
#: The levels at which a model keeps the critical values of its joint intervals.
ALPHAS = np.geomspace(0.0005, 0.5, 31)
BEFORE_TARGETING = "This model was saved before targeting() existed. Train it again."


class Task(NamedTuple):
    """All that a model is learnt from. ``training`` holds the used rows numbered ``rows``."""

    analysis: Analysis
    learner: Learner
    features: Features
    rows: np.ndarray
    training: Training
    seed: int
    differences: Differences


class Gains(NamedTuple):
    """For each of ``SHARES``: the effects of the top rows by prediction, summed, over all the rows.

    A cost only shifts these, so they serve for any cost. Their intervals allow for drift.
    """

    top: np.ndarray
    #: The interval of each reaches a critical value times its error. So does that of the same sum
    #: for the other rows, which is what treating all would add.
    top_error: np.ndarray
    rest_error: np.ndarray
    #: At each of ``ALPHAS``, for all those intervals to hold at once.
    critical: np.ndarray

    def reaches(self, alpha: float) -> np.ndarray:
        """Those of the top rows' intervals, and of the others'."""
        critical = np.interp(np.log(alpha), np.log(ALPHAS), self.critical)
        return np.asarray(critical * np.array([self.top_error, self.rest_error]))

    def from_the_bottom(self) -> "Gains":
        """The gains if lower outcomes are better. Each share is then the rest of another."""
        top, top_error, rest_error = (np.append(v[-2::-1], 0) for v in self[:3])
        rest_error[-1] = self.top_error[-1]
        return Gains(top - self.top[-1], rest_error, top_error, self.critical)


@dataclasses.dataclass(frozen=True)
class Verdict:
    """What the held-out half says."""

    #: The slope of measured effects on predicted ones, and the one-sided p-value that it is zero.
    slope: Contrast
    p_value: float
    #: For each fifth of the predictions: the measured effect, the mean prediction, and the rows.
    groups: list[Contrast]
    predicted: list[float]
    sizes: list[int]
    #: Text is the reason that there are none.
    gains: Gains | str = BEFORE_TARGETING


@contextlib.contextmanager
def _on_a_half() -> Iterator[None]:
    try:
        yield
    except DataError as error:
        raise DataError(f"validate() halves the data, which leaves too few. {error}") from None


class _Test(NamedTuple):
    """One half's predictions at the other's rows. Arrays follow the used rows."""

    analysis: Analysis
    held_out: np.ndarray
    predicted: np.ndarray
    #: The same from zero up, and rounded.
    is_flat: bool
    seed: list[int]


@dataclasses.dataclass(frozen=True)
class Halvings:
    """The numbered halvings of a task. Each trains the learner once."""

    task: Task
    _functions: dict[int, "_Function"] = dataclasses.field(default_factory=dict)

    def verdict(self, number: int) -> Verdict:
        """The verdict of one halving."""
        test, second = self._test(number)
        # Targeting allows for drift under every method. It also lets the controls show whether the
        # outcome has the learner's curve without treatment, and so does an adaptive fit's verdict.
        try:
            curved, bound = self._curved(number, test, second)
        except DataError as error:
            verdict = _judge(test, second, second.bound(test.held_out, test.seed))
            return dataclasses.replace(verdict, gains=str(error))
        half = second.for_verdict(curved, self.task.features)
        its_bound = bound if half is curved else half.bound(test.held_out, test.seed)
        tops = self._tops(number, test, test.predicted)
        gains = _gains(test, tops, curved, bound, self._generator(number))
        return dataclasses.replace(_judge(test, half, its_bound), gains=gains)

    def net_gains(self, count: int, cost: Any, direction: int) -> list[Gains]:
        """The first halvings' gains less a column of costs, with the rows ranked net of it.

        ``direction`` is -1 if lower outcomes are better.
        """
        analysis, found = self.task.analysis, []
        costs, every = read_costs(analysis, cost), np.ones(analysis.study.n, bool)
        refuse_outcomes(analysis.study, {cost if isinstance(cost, str) else "cost": costs}, "cost")
        # Rows that cost less may differ without treatment, so the cost is a moderator too.
        known = KnownTerms.of(Request(None, {"cost": costs}), every)
        moderators, unchecked = known.moderators(analysis)
        if unchecked:
            warn_unchecked("the cost", "cost")
        for number in range(count):
            test, second = self._test(number)
            tops = self._tops(number, test, direction * test.predicted - costs)
            curved = self._curved(number, test, second, moderators)
            gains = _gains(test, tops, *curved, self._generator(number))
            weight = analysis.study.weight * test.held_out
            spent = tops @ (weight * np.nan_to_num(costs)) / weight.sum()
            found.append(gains._replace(top=direction * gains.top - spent))
        return found

    def _test(self, number: int) -> tuple[_Test, Differences]:
        """The first half's predictions at the second half's rows, and the second half."""
        task, whole, n = self.task, self.task.differences, self.task.analysis.study.n
        halves = _halve(whole.estimator, np.random.default_rng([task.seed, 4, number]))
        first, second = (dataclasses.replace(whole, estimator=half) for half in halves)
        with _on_a_half():
            values = first.values(), second.values()
        trained, tested = (~np.isnan(each[task.rows]) for each in values)
        if min(trained.sum(), tested.sum()) < _FEWEST_ROWS:
            raise DataError(
                f"validate() halves the data, and needs {_FEWEST_ROWS} matched rows in each half. "
                "Use effect_by for a few groups instead."
            )
        if number not in self._functions:
            self._functions[number] = _train(task, first, values[0], trained)
        function, predicted, held_out = self._functions[number], np.zeros(n), np.zeros(n, bool)
        held_out[task.rows[tested]] = True
        predicted[task.rows[tested]] = function.effect(task.training.features[tested])
        is_flat = not _ranked(predicted[held_out], function.scale).any()
        return _Test(task.analysis, held_out, predicted, is_flat, [task.seed, 5, number]), second

    def _curved(
        self, number: int, test: _Test, half: Differences, *moderators: np.ndarray
    ) -> tuple[Differences, DriftBound]:
        """The half with the learner's curve and any more moderators, and its bound on drift."""
        every = [half.moderators, _curve(self.task, self._functions[number]), *moderators]
        curved = DriftingDifferences(half.estimator.robust, np.vstack(every))
        with _on_a_half():
            return curved, curved.bound(test.held_out, test.seed)

    def _tops(self, number: int, test: _Test, priority: np.ndarray) -> np.ndarray:
        """For each of ``SHARES``, how far each held-out row is in that top share by priority."""
        held_out, ranked = test.held_out, priority[test.held_out]
        # Rows that tie at the edge of a share are treated at random, so each counts in part.
        _, place = np.unique(-_ranked(ranked, self._functions[number].scale), return_inverse=True)
        mass = np.bincount(place, test.analysis.study.weight[held_out])
        tops = np.zeros((len(SHARES), len(held_out)))
        for top, share in zip(tops, SHARES, strict=True):
            top[held_out] = np.clip((share * mass.sum() - mass.cumsum() + mass) / mass, 0, 1)[place]
        return tops

    def _generator(self, number: int) -> np.random.Generator:
        return np.random.default_rng([self.task.seed, 7, number])


def _ranked(values: np.ndarray, scale: float) -> np.ndarray:
    """The values from zero up. Those that differ only by rounding are ties."""
    return np.asarray(np.round((values - values.min()) / scale, 9))


def _halve(estimator: Estimator, generator: np.random.Generator) -> list[Estimator]:
    """The estimator on two random halves of the rows or clusters, drawn in stored order."""
    sample = estimator.arms[0].sample
    units = SamplingUnits.stored(sample)
    label = np.arange(units.size) if units.label is None else units.label
    label = label if units.ways is None else min(units.ways[:2], key=np.max)
    # Neighbours in that order are alike, so one of each two goes to each half.
    coins = generator.integers(2, size=label.max() // 2 + 1)
    half = sample.restore(coins[label // 2] ^ (label & 1))

    def one_half(which: int, arm: Arm) -> Sample:
        return arm.sample.reweighted(half[arm.sample.order] == which).comparable()

    return [estimator.refitted(functools.partial(one_half, which)) for which in (0, 1)]


class _Function(NamedTuple):
    """The effect function that one half gives."""

    centre: float
    scale: float
    fitted: Ensemble
    shrinkage: Shrinkage | None

    def effect(self, inputs: np.ndarray) -> np.ndarray:
        found = mean_prediction(self.fitted, inputs)
        found = found if self.shrinkage is None else self.shrinkage.apply(inputs, found)
        return np.asarray(self.centre + self.scale * found)


def _train(task: Task, half: Differences, values: np.ndarray, trained: np.ndarray) -> _Function:
    rows, training = task.rows[trained], Training(*(part[trained] for part in task.training))
    target = values[rows]
    centre, scale = np.average(target, weights=training.weight), target.std() or 1.0
    target = (target - centre) / scale
    training = training._replace(weight=training.weight / training.weight.mean())
    fitted, held_out = task.learner.fit(training, target)
    learnt = Learnt(rows, training, target, scale, fitted, held_out)
    return _Function(centre, scale, fitted, half.shrinkage(task.analysis, task.features, learnt))


def _curve(task: Task, function: _Function) -> np.ndarray:
    """What the learner has beyond a line, if anything, as a moderator of every used row."""
    study = task.analysis.study
    inputs = task.features.inputs_at(task.analysis, np.arange(study.n))
    inputs[task.rows] = task.training.features
    known, curve = ~np.isnan(inputs).any(axis=1), np.zeros((1, study.n))
    share = study.weight[known] / study.weight[known].sum()
    lines = inputs[known][:, task.features.numeric_inputs]
    rest = split_line(mean_prediction(function.fitted, inputs[known]), lines, share)[1]
    if (variance := share @ rest**2) < NEGLIGIBLE:
        return curve[:0]
    curve[0, known] = rest / np.sqrt(variance)
    return curve


def _judge(test: _Test, half: Differences, bound: DriftBound | None) -> Verdict:
    from scipy.special import stdtr

    analysis, held_out, predicted = test.analysis, test.held_out, test.predicted
    study, units, flat = analysis.study, analysis.estimator.units, test.is_flat
    edges = np.quantile(predicted[held_out], np.arange(1, _GROUPS) / _GROUPS)
    codes = np.searchsorted(edges, predicted) * (not flat)
    groups = [held_out & (codes == code) for code in np.unique(codes[held_out])]
    # A mean tilted towards high predictions, less the plain mean, is a covariance.
    tilt = held_out * (1.0 if flat else predicted - predicted[held_out].min())
    plain, tilted, *measured = half.means([held_out, tilt, *groups])
    slope, p_value = Contrast("slope", np.nan, np.nan, np.nan), 1.0
    if not flat:
        high, low = (
            _with_prediction(part, analysis.estimator.arms[0].padded(predicted))
            for part in (tilted, plain)
        )
        difference = high._replace(
            drift=(),
            parts=high.parts - low.parts,
            influences=high.influences - low.influences,
            weight=high.weight - low.weight,
        )
        found = contrast("slope", difference, units)
        slope = Contrast("slope", found.estimate, found.std_error, found.degrees_of_freedom)
        p_value = float(stdtr(slope.degrees_of_freedom, -slope.estimate / slope.std_error))
        if bound is not None:
            slope, p_value = _allow(slope, bound.slope(predicted))
    fifths = []
    for i, (members, mean) in enumerate(zip(groups, measured, strict=True), start=1):
        fifth = analysis.estimator.noise.of_rows(i, mean, members)
        # A model keeps no distributions, so the intervals are symmetric.
        dof = fifth.degrees_of_freedom if bound is None else np.inf
        fifths.append(Contrast(fifth.term, fifth.estimate, fifth.std_error, dof))
    return Verdict(
        slope,
        p_value,
        fifths,
        [float(np.average(predicted, weights=study.weight * members)) for members in groups],
        [int(members.sum()) for members in groups],
    )


def _allow(slope: Contrast, steepest: np.ndarray) -> tuple[Contrast, float]:
    """The slope and its p-value, given draws of the steepest slope that drift alone could give."""
    from scipy.optimize import brentq
    from scipy.special import stdtr

    def chance_above(value: float) -> float:
        """That drift and sampling noise together reach this slope."""
        return float(stdtr(slope.degrees_of_freedom, (steepest - value) / slope.std_error).mean())

    if not slope.std_error > 0:
        return slope, np.nan
    reach = brentq(
        lambda value: chance_above(value) - 0.025, 0, steepest.max() + 20 * slope.std_error
    )
    widened = Contrast(slope.term, slope.estimate, 2 * float(reach) / NORMAL_WIDTH, np.inf)
    return widened, chance_above(slope.estimate)


def _with_prediction(found: LinearEstimate, predicted: np.ndarray) -> LinearEstimate:
    """Beside the mean effect, the same mean of the predictions, which the slope divides by."""
    share = found.members / found.members.sum()
    mean = share @ predicted
    influences = np.vstack([found.influences, share * (predicted - mean)])
    return found._replace(parts=np.append(found.parts, mean), influences=influences)


def _gains(
    test: _Test,
    tops: np.ndarray,
    half: Differences,
    bound: DriftBound,
    generator: np.random.Generator,
) -> Gains:
    """The gain from each top share, with a joint band from draws of the noise and the drift."""
    analysis, held_out = test.analysis, test.held_out
    # The top rows' sum is that of all the rows with those counted twice, less the plain one. Their
    # errors are then centred on the mean of all, which shows their noise even if they are few.
    units, (whole,) = analysis.estimator.units, half.means([held_out])
    found, influences, dofs = [], [], []
    for share, twice in zip(SHARES, half.means([held_out + top for top in tops]), strict=True):
        weight = (1 + share) * twice.weight - whole.weight
        found.append((1 + share) * twice.estimate - whole.estimate)
        influences.append((1 + share) * twice.influence - whole.influence)
        rest = whole.weight - weight if share < 1 else weight
        dofs.append([units.dof(weight), units.dof(rest)])

    variances, axes = np.linalg.eigh(units.covariance(np.array(influences)))
    root = axes * np.sqrt(variances.clip(0)) @ axes.T  # Rounding decides the axes' own signs.
    noise = root @ generator.normal(size=(len(axes), len(bound.size)))
    # Few clusters widen each by Student's t, at about the level that a joint band needs.
    widening = critical_value(0.01, np.transpose(dofs)) / critical_value(0.01, np.inf)
    noise = widening[..., None] * np.array([noise, noise[-1] - noise])
    errors = np.abs(noise + np.array([SHARES, 1 - SHARES])[..., None] * bound.in_the_mean)
    errors[:, :-1] += np.array([bound.covariance(top) for top in tops[:-1]])
    usual = np.quantile(errors, 0.95, axis=2)
    largest = (errors / np.where(usual > 0, usual, 1)[..., None]).max(axis=(0, 1))
    return Gains(np.array(found), usual[0], usual[1], np.quantile(largest, 1 - ALPHAS))


class _Medians(NamedTuple):
    """An estimate from several halvings, with the medians of their intervals at half the level.

    By Markov's inequality, half of them miss with at most twice the chance that one does. That
    holds however they depend on each other.
    """

    each: list[Contrast]

    def interval(self, alpha: float) -> Any:
        return np.median([one.confint(alpha / 2) for one in self.each], axis=0)

    def p_value(self) -> float:
        """The least level at which that interval leaves out zero, or a little above it."""
        signs = np.sign([one.estimate for one in self.each])
        p_values = np.array([one.p_value for one in self.each])
        return min(_twice_median(np.where(signs == side, p_values, 1)) for side in (1, -1))


def combine(verdicts: list[Verdict]) -> Verdict:
    """One verdict from those of several halvings. It has no gains of its own."""
    if len(verdicts) == 1:
        return verdicts[0]
    # Ties can merge fifths. Each halving gives the group that holds the middle of each fifth.
    middles = (np.arange(_GROUPS) + 0.5) / _GROUPS
    places = [np.searchsorted(np.cumsum(v.sizes), middles * sum(v.sizes)) for v in verdicts]
    fifths = [list(zip(verdicts, at, strict=True)) for at in np.unique(places, axis=1).T]
    return Verdict(
        slope=_median("slope", [verdict.slope for verdict in verdicts]),
        p_value=_twice_median([verdict.p_value for verdict in verdicts]),
        groups=[_median(i, [v.groups[j] for v, j in each]) for i, each in enumerate(fifths, 1)],
        predicted=[float(np.median([v.predicted[j] for v, j in each])) for each in fifths],
        sizes=[int(np.median([v.sizes[j] for v, j in each])) for each in fifths],
    )


def _twice_median(p_values: Any) -> float:
    """A halving that gives no p-value is no evidence."""
    return float(min(2 * np.median(np.nan_to_num(p_values, nan=1.0)), 1.0))


def _median(term: Any, each: list[Contrast]) -> Contrast:
    """Of those that have an interval. Flat predictions have no slope, for one."""
    if not (known := [one for one in each if np.isfinite(one.std_error)]):
        return Contrast(term, float(np.median([one.estimate for one in each])), np.nan, np.nan)
    estimate, medians = float(np.median([one.estimate for one in known])), _Medians(known)
    return Contrast(term, estimate, np.ptp(medians.interval(0.05)) / NORMAL_WIDTH, np.inf, medians)
