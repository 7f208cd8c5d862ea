"""What should not jump at a cutoff, and the take-up, which should."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..._data import terms
from ..._data.rule import check_single
from ..._data.study import Study
from ..._errors import DataError, listing
from ..._estimation.analysis import Analysis
from ..._estimation.contrasts import Contrast
from ..._estimation.fuzzy import WEAK_STAGE
from ..._estimation.moderators import source_table
from ...core._inference.variance import SamplingUnits
from . import variants
from .records import Family, Finding, Verdict, inapplicable

#: A jump that matters: in standard deviations, and in the share of rows that are missing.
LARGE, _LARGE_SHARE = 0.5, 0.25
#: A column is tested if at least so many rows differ from its commonest value.
_FEWEST_DIFFERENT = 10
#: The joint test needs this many degrees of freedom for each column.
_UNITS_A_COLUMN = 5
#: Covariates are rougher along the score than outcomes are. At the made-up cutoffs of
#: benchmarks/checks.py, the tails of their jumps were about this many times as wide as claimed.
_ROUGHNESS = 1.15
#: A false cutoff needs this many distinct scores on each side.
_FEWEST_SCORES = 2


class _Jump(NamedTuple):
    """A column's jump, with its influence values at the used rows."""

    contrast: Contrast
    influence: np.ndarray


def _varies(values: np.ndarray, copies: np.ndarray) -> bool:
    """Whether enough rows differ from the commonest value."""
    sizes = np.bincount(np.unique(values, return_inverse=True)[1], copies)
    return bool(copies.sum() - sizes.max(initial=0) >= _FEWEST_DIFFERENT)


def _standard_jump(study: Study, values: np.ndarray, are_means: bool) -> _Jump:
    """A column's jump in standard deviations, among the rows under the rule that have it."""
    rows = study.under_rule & ~np.isnan(values)
    if not _varies(values[rows], study.scored.copies[: study.n][rows]):
        raise DataError("It hardly varies.")
    bare = (variants.bare_means if are_means else variants.bare_rows)(study, values, rows)
    bare = dataclasses.replace(bare, y=bare.y / _spread(bare, np.ones(bare.n, bool)))
    found = variants.fitted(bare).at_cutoff()
    if (linear := found.linear[0]) is None:
        raise DataError("It has no standard error.")
    influence = np.zeros(study.n)
    if not are_means:
        influence[rows] = linear.influence[: bare.n]
    return _Jump(found.contrasts[0], influence)


def _spread(study: Study, rows: np.ndarray) -> float:
    """The outcome's standard deviation in these rows."""
    copies = None if study.counts is None else study.counts[rows].astype(int)
    weights = variants.own_weights(study)[rows]
    return float(np.sqrt(np.cov(study.y[rows], fweights=copies, aweights=weights)))


def outcome_spread(study: Study) -> float:
    """The outcome's standard deviation among the controls, or among all if they do not vary."""
    rows = ~study.treated & study.under_rule
    if not rows.any() or np.ptp(study.y[rows]) == 0:
        rows = np.ones(study.n, bool)
    return _spread(study, rows) or 1.0


def _balance(
    name: str, study: Study, columns: dict[str, np.ndarray], alpha: float, are_means: bool = False
) -> Family:
    """Means do not show how their outcomes go together, so they get no joint test."""
    jumps, untested = {}, []
    for term, values in columns.items():
        try:
            jumps[term] = _standard_jump(study, values, are_means)
        except DataError:
            untested.append(term)
    findings = [Finding.of(term, jump.contrast, alpha) for term, jump in jumps.items()]
    notes = [f"Too few rows vary to test {listing(untested)}."] * bool(untested)
    is_joint = len(jumps) > 1 and not are_means
    p_value = _joint_test(study, findings, list(jumps.values())) if is_joint else math.nan
    return Family(name, findings, LARGE, notes, p_value)


def _joint_test(study: Study, findings: list[Finding], jumps: list[_Jump]) -> float:
    """Wald's test on the jumps' normal scores. It is NaN if too few units carry them."""
    from scipy.special import chdtrc, ndtri

    labels = study.cluster_labels
    units = SamplingUnits(
        labels[0] if len(labels) == 1 else None, study.scored.n, counts=study.counts
    )
    if len(labels) == 2:
        both = np.unique(np.array(labels), axis=1, return_inverse=True)[1].ravel()
        units = units._replace(ways=np.array([*labels, both]))
    sampling = units.covariance(np.array([jump.influence for jump in jumps]))
    errors = np.sqrt(np.maximum([each.error**2 for each in findings], sampling.diagonal()))
    # Each column has a curve of its own, so the rest of its error is taken as independent.
    correlation = np.array(sampling / np.outer(errors, errors))
    np.fill_diagonal(correlation, 1)
    z = np.array([np.sign(f.estimate) * -ndtri(max(f.p_value, 1e-300) / 2) for f in findings])
    solved, _, rank, _ = np.linalg.lstsq(correlation, z, rcond=1e-8)
    # Few rows or clusters show the correlations poorly, and the inverse would magnify that.
    if min(jump.contrast.degrees_of_freedom for jump in jumps) < _UNITS_A_COLUMN * len(jumps):
        return math.nan
    return float(chdtrc(rank, z @ solved / _ROUGHNESS**2))


def covariates(study: Study, alpha: float) -> Family:
    """Each covariate's jump, in its standard deviations."""
    if not (columns := variants.covariate_columns(study)):
        reason = "The fit has no covariates. Give any that you have as placebo_outcomes."
        return inapplicable("covariates", reason)
    return _balance("covariates", study, columns, alpha)


def placebo_outcomes(study: Study, columns: dict[str, np.ndarray], alpha: float) -> Family:
    """The jump in each outcome that treatment cannot have moved, in its standard deviations."""
    if not columns:
        reason = "None was given. Name outcomes that treatment cannot affect in placebo_outcomes."
        return inapplicable("placebo outcomes", reason)
    are_means = study.cells is not None and study.settings.sd != 0
    return _balance("placebo outcomes", study, columns, alpha, are_means)


def read_placebos(analysis: Analysis, names: Sequence[str]) -> dict[str, np.ndarray]:
    """Each column or expression at the used rows, with NaN where it is missing."""
    study, (table, used) = analysis.study, source_table(analysis)
    columns = {}
    for name in names:
        if name == study.settings.outcome:
            raise DataError(
                f"placebo_outcomes names {name!r}, the fit's own outcome. Name outcomes that "
                "treatment cannot affect, such as those measured before it."
            )
        try:
            request = terms.request_number(table, name, answers=True)
        except DataError as error:
            kept = " A saved fit holds only the columns it used, and those of save's columns=."
            kept *= analysis.table is None
            raise DataError(f"In placebo_outcomes: {error}{kept}") from None
        known = used & ~terms.any_of(request.missing.values(), len(used))
        if not known.any():
            raise DataError(f"The placebo outcome {name!r} is missing in every row used. Check it.")
        recipe, values, _ = terms.build(request, known)
        check_single(recipe, "outcome")
        terms.check_finite(values, recipe.names, known)
        terms.check_magnitude(values, recipe.names, np.flatnonzero(known))
        columns[name] = np.full(study.n, np.nan)
        columns[name][known[used]] = values[:, 0]
    return columns


def missing(study: Study, alpha: float) -> Family:
    """The share of each side's rows that were dropped for a missing value, and its jump."""
    name, out, rows = "missing", study.left_out, study.under_rule
    if out is None or out.incomplete is None:
        if not any(reason.startswith("missing") for reason in study.omissions.dropped):
            return Family(name, notes=["No row lacks its outcome."], settled=Verdict.PASSED)
        return inapplicable(name, "This saved fit does not say which rows were missing. Fit again.")
    lost = out.incomplete if out.weights is None else out.incomplete & (out.weights > 0)
    lost = lost if out.counts is None else lost & (out.counts > 0)

    def joined(used: np.ndarray, left_out: np.ndarray | None) -> np.ndarray:
        return np.append(used[rows], np.ones(lost.sum()) if left_out is None else left_out[lost])

    y, treated = joined(np.zeros(study.n), None), joined(study.treated, out.treated)
    weight, margin = (
        joined(variants.own_weights(study), out.weights),
        joined(study.margin, out.margin),
    )
    copies = joined(study.scored.copies[: study.n], out.counts)
    shares = [float(np.average(y, weights=weight * copies * arm)) for arm in (treated, ~treated)]
    sides = ("eligible", "ineligible") if study.settings.fuzzy else ("treated", "controls")
    findings = [Finding(f"share of the {s}", share) for s, share in zip(sides, shares, strict=True)]
    each = (f"{share:.1%} of the {side}" for side, share in zip(sides, shares, strict=True))
    note = f"{' and '.join(each)} lack the outcome or another value."
    if not _varies(y, copies):
        note = note if y.any() else "No row lacks its outcome."
        return Family(name, findings, notes=[note], settled=Verdict.PASSED)
    ways: Any = () if out.clusters is None else out.clusters.T
    labels = list(map(joined, study.cluster_labels, ways))
    try:
        counts = None if out.counts is None else copies
        bare = variants.bare(study, y, margin, treated, weight, labels, counts)
        jump = variants.fitted(bare).at_cutoff()
        findings.append(Finding.of("jump in the share", jump.contrasts[0], alpha))
    except DataError as error:
        note = f"{note} {error}"
    return Family(name, findings, _LARGE_SHARE, [note])


def false_cutoffs(study: Study, alpha: float) -> Family:
    """The outcome's jump at places within each arm, where no rule applied."""
    arms = [study.under_rule & ~study.treated, study.treated]
    places = [_places(study, arm, 2) for arm in arms]
    larger = int(study.tally(arms[1]) > study.tally(arms[0]))
    if (wanted := 4 - len(places[1 - larger])) > 2:
        places[larger] = _places(study, arms[larger], wanted)
    findings = []
    for arm, place in ((arm, p) for arm, own in zip(arms, places, strict=True) for p in own):
        try:
            jump = variants.fitted(variants.with_false_cutoff(study, arm, place)).at_cutoff()
        except DataError:
            continue
        findings.append(Finding.of(_describe_place(study, place), jump.contrasts[0], alpha))
    notes = [f"The rows allow only {len(findings)} of them."] * (0 < len(findings) < 4)
    return Family("false cutoffs", findings, LARGE * outcome_spread(study), notes)


def _places(study: Study, arm: np.ndarray, count: int) -> list[float]:
    """Margins between two scores, which part an arm's rows about evenly."""
    values, codes = np.unique(study.margin[arm], return_inverse=True)
    sizes, n = np.bincount(codes, study.scored.copies[: study.n][arm]), study.tally(arm)
    below, gaps = np.cumsum(sizes)[:-1], np.arange(len(values) - 1)
    is_free = np.minimum(below, n - below) >= variants.FEWEST_ROWS
    is_free &= np.minimum(gaps + 1, len(gaps) - gaps) >= _FEWEST_SCORES
    chosen = []
    for wanted in n * np.arange(1, count + 1) / (count + 1):
        if is_free.any():
            chosen.append(gaps[is_free][np.abs(below[is_free] - wanted).argmin()])
            is_free[chosen[-1]] = False
    return [float(values[gap : gap + 2].mean()) for gap in sorted(chosen)]


def _describe_place(study: Study, margin: float) -> str:
    side = "above" if study.settings.sign * margin > 0 else "below"
    return f"{variants.describe_distance(study, abs(margin))} {side} the cutoff"


def first_stage(study: Study, alpha: float) -> Family:
    """The jump in take-up. It fails if it is too weak to divide by."""
    name = "first stage"
    if study.take_up is None:
        return inapplicable(name, "The design is sharp.")
    try:
        bare = variants.bare_rows(study, study.take_up.astype(float), study.under_rule)
        (found,) = variants.fitted(bare).at_cutoff().contrasts
    except DataError:
        return Family(name)
    finding = Finding.of(f"jump in {study.settings.treatment}", found, alpha)
    is_strong = found.estimate**2 >= WEAK_STAGE * found.std_error**2 and found.p_value < alpha
    return Family(name, [finding], settled=Verdict.PASSED if is_strong else Verdict.FAILED)
