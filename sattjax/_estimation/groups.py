"""The mean effect in each of several groups of rows or bins of the score, and their differences."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import _limits
from .._checks import check_alpha, check_count
from .._data.columns import as_labels, label_notes
from .._data.design import correlations, independent
from .._data.study import Study
from .._errors import DataError, ModelWarning, listing, p_cell, plural, suggest, warn
from .._screening import overlap
from .._screening.adequacy import bound_note, largest_effect
from ..core._sample.preparing import ESTIMANDS
from . import jumps
from .analysis import Analysis, remembered
from .contrasts import Contrast
from .estimator import Estimator
from .joint import JointEffects
from .moderators import refuse_outcomes


def effect_by(
    analysis: Analysis,
    estimator: Estimator,
    column: Any,
    alpha: float,
    versus: Any,
    jointly: bool,
    at_cutoff: bool = False,
) -> pd.DataFrame:
    """One row for each group that has rows to average over, or for each but ``versus``."""
    if not at_cutoff:
        analysis.study.settings.require_varying_effect("group effects")
    values, noun = analysis.column(column, "column"), analysis.study.averaged
    codes, labels = as_labels(values)
    _refuse_outcomes(analysis.study, str(values.name), codes, by_name=not np.ndim(column))
    for note in label_notes(values.name, labels, "group"):
        warn(note)
    averaged = estimator.averaged
    if missing := analysis.study.tally(averaged & (codes < 0)):
        warn(
            f"A missing value in {values.name!r} leaves {plural(missing, noun)} out of every group."
        )
    found = np.unique(codes[averaged & (codes >= 0)])
    if not 0 < len(found) <= _limits.GROUPS:
        raise DataError(
            f"{values.name!r} has {len(found):,} groups with {noun}s; there must be from 1 "
            f"to the limit of {_limits.GROUPS}. Bin a continuous column first, with pandas.qcut."
        )
    names, rows = [labels[code] for code in found], [codes == code for code in found]
    if at_cutoff:
        names, rows = jumps.groups_on_both_sides(analysis.study, repr(values.name), names, rows)
    reference = None if versus is None else _reference(versus, names, values.name, noun)
    warn_of_unshown(analysis, repr(values.name), names, rows, averaged)
    if at_cutoff:
        groups = estimator.at_cutoff(rows, names)
        p_value = checked_p_equal(groups)
    else:
        groups, p_value = compare_groups(estimator, names, rows, alpha)
    shown, listed = groups, [number for number in range(len(names)) if number != reference]
    if reference is not None:
        each = np.eye(len(names))
        shown = groups.combine(each[listed] - each[reference], [names[i] for i in listed])
    counts = count_members(analysis.study, [groups.members[i] for i in listed])
    return shown.tidy(alpha, jointly).assign(**counts, **{"p.equal": p_value})


def _refuse_outcomes(study: Study, name: str, codes: np.ndarray, *, by_name: bool) -> None:
    """Refuse groups of the outcome. The user's own labels keep its name if they are cut from it."""
    source = study.columns.get(name)
    if not by_name and isinstance(source, np.ndarray):
        ends = pd.Series(source).groupby(codes).agg(["min", "max"]).sort_values("min")
        by_name = len(ends) > 1 and bool(np.all(ends["max"].to_numpy()[:-1] < ends["min"][1:]))
    groups = pd.Categorical.from_codes(codes, range(codes.max() + 1))
    refuse_outcomes(study, {name if by_name else "column": groups}, "grouping")


def _reference(versus: Any, names: list[Any], column: Any, noun: str) -> int:
    """Which group ``versus`` names. Text, as from the command line, may spell any label."""
    if len(names) < 2:
        raise DataError(f"{column!r} has one group with {noun}s, so versus has nothing to compare.")
    spelt = [str(name) for name in names]
    if pd.api.types.is_scalar(versus) or isinstance(versus, pd.Interval | tuple):
        for number, name in enumerate(names if versus is not pd.NA else ()):
            if name == versus:
                return number
        for number, name in enumerate(spelt):
            if str(versus) in (name, name.removesuffix(".0"), _as_float32(names[number])):
                return number
    raise DataError(
        f"versus={versus!r} is not a group of {column!r} with {noun}s. {suggest(versus, spelt)}"
    )


def _as_float32(label: Any) -> str:
    """A label as it was written, if it was stored as float32: 0.1, and not 0.10000000149."""
    with np.errstate(over="ignore"):
        is_single = isinstance(label, float) and float(np.float32(label)) == label
    return str(np.float32(label) if is_single else label)


def compare_groups(
    estimator: Estimator, labels: Sequence[Any], rows: Sequence[np.ndarray], alpha: float
) -> tuple[JointEffects, float]:
    """The groups' effects, and the p-value that they are equal.

    It warns if they differ only when the model is exact.
    """
    alpha, groups = check_alpha(alpha), estimator.effects(rows, labels)
    p_value = checked_p_equal(groups)
    for other in estimator.cross_checks if p_value < alpha else ():
        if not (checked := other.effects(rows, labels).p_equal()) < alpha:
            warn(
                f"These groups differ only if the outcome model is exactly right: p.equal is "
                f"{p_cell(p_value)}, but {p_cell(checked)} when drift is allowed for. Fit "
                "with method='anchored', or report the table from robust=True.",
                ModelWarning,
            )
    return groups, p_value


def checked_p_equal(groups: JointEffects) -> float:
    """The p-value that the groups' effects are equal, with warnings of what it lacks."""
    warn_of_gaps(groups)
    p_value = groups.p_equal()
    if groups.n_tested > 1 and np.isnan(p_value):
        units = "clusters" if groups.study.cluster_labels else "rows that vary"
        warn(
            f"There are too few {units} to test whether {groups.n_tested} groups have the "
            "same effect, so p.equal is NaN. Merge some of the groups."
        )
    return p_value


def count_members(study: Study, members: Sequence[np.ndarray]) -> dict[str, list[int]]:
    """The columns of a table that count each group's rows."""
    arms = {"n.treated": study.treated}
    if study.settings.estimand != "att":
        arms["n.untreated"] = ~study.treated
    return {name: [study.tally(own & arm) for own in members] for name, arm in arms.items()}


def warn_of_gaps(groups: JointEffects) -> None:
    """Warn of the groups that lack a figure, or have an impossible one."""
    study, effects = groups.study, groups.contrasts
    if absent := [each.term for each in effects if np.isnan(each.estimate)]:
        warn(
            f"The rule does not move {study.settings.treatment!r} in these groups, so they have no "
            f"compliers, get no effect and stay out of the test: {listing(absent)}."
        )
    if alone := [c.term for c in effects if np.isfinite(c.estimate) > np.isfinite(c.std_error)]:
        unit = "treated cluster" if study.cluster_labels else study.averaged
        warn(
            f"These groups have one {unit}, so they get no standard error and stay out of the "
            f"test: {listing(alone)}."
        )
    largest = largest_effect(study) * (1 + 1e-9)
    if beyond := [each.term for each in effects if abs(each.estimate) > largest]:
        warn(bound_note(study, f"its estimates for {listing(beyond)} lie"), ModelWarning)


def warn_of_unshown(
    analysis: Analysis, what: str, names: list[Any], rows: list[np.ndarray], averaged: np.ndarray
) -> None:
    """Warn of the groups whose level without treatment the other arm does not show.

    It does show that of a band of scores, and of a group that the covariates pick out.
    """
    study, unshown = analysis.study, []
    treated = [study.treated == (sign == 1) for sign in ESTIMANDS[study.settings.estimand]]
    for name, group in zip(names, rows, strict=True) if len(rows) > 1 else ():
        if all(np.any(group & ~arm & study.under_rule) for arm in treated if np.any(group & arm)):
            continue
        inside, score = group[averaged], study.margin[averaged]
        if np.array_equal(inside, (score >= score[inside].min()) & (score <= score[inside].max())):
            continue
        matrix = correlations(study.x.values[averaged], inside[:, None] * 1.0)
        if len(matrix) - 1 in independent(matrix, [*study.x.kept, len(matrix) - 1]):
            unshown.append(name)
    if unshown:
        warn(
            f"None of the controls is in these groups of {what}: {listing(unshown)}. If the "
            "outcome differs between the groups without treatment, that will look like a "
            "difference in effects. Give the controls their labels too, or compare groups that "
            "they also have.",
            ModelWarning,
        )


# The effect by distance from the cutoff.


#: A bin has at least this many rows.
_FEWEST_ROWS = 10


class Nearest(NamedTuple):
    """The robust effect on the rows nearest the cutoff."""

    #: Their share of the averaged rows. With tied scores it may exceed the share asked for.
    share: float
    #: Their lowest and highest score, as ``scores`` gives them.
    low: float
    high: float
    effect: Contrast


def scores(study: Study) -> np.ndarray:
    """Each row's score. With dates or with cutoffs by row, it is counted from the cutoff."""
    settings = study.settings
    counted_from = isinstance(settings.cutoff, str) or settings.cutoff_date is not None
    return np.asarray(settings.sign * study.margin + (0.0 if counted_from else settings.cutoff))


def effect_by_score(
    analysis: Analysis,
    estimator: Estimator,
    bins: int,
    alpha: float,
    *,
    cumulative: bool,
    jointly: bool,
    test: bool = True,
) -> pd.DataFrame:
    """A row for each bin of about equal size, nearest the cutoff first.

    With ``cumulative`` each row holds the nearer bins too. Otherwise ``test`` adds ``p.equal``.
    """
    analysis.study.settings.require_varying_effect("effect by score")
    study, averaged = analysis.study, estimator.averaged
    bins = check_count("bins", bins, 1, _limits.GROUPS)
    bins = max(1, min(bins, study.tally(averaged) // _FEWEST_ROWS))
    # The bins of the untreated start from the cutoff too, so they are cut on their own side.
    margin = -study.margin if study.settings.estimand == "atu" else study.margin
    codes = np.searchsorted(study.quantile(margin, averaged, np.arange(1, bins) / bins), margin)
    bands = [averaged & (codes == code) for code in np.unique(codes[averaged])]
    bands.sort(key=lambda band: study.mean(np.abs(margin), band))
    if cumulative:
        bands = list(np.logical_or.accumulate(bands))
    score = scores(study)
    lows, highs = ([end(score[band]) for band in bands] for end in (np.min, np.max))
    labels = [f"{low:.6g} to {high:.6g}" for low, high in zip(lows, highs, strict=True)]
    if test and not cumulative:
        found, p_value = compare_groups(estimator, labels, bands, alpha)
        tested = {"p.equal": p_value}
    else:
        found, tested = estimator.effects(bands, labels), {}
        warn_of_gaps(found)
    table = found.tidy(alpha, jointly).assign(**count_members(study, found.members), **tested)
    table["score.low"], table["score.high"] = lows, highs
    table["score.mean"] = [study.mean(score, band) for band in bands]
    residual = analysis.residual
    table["weak.overlap"] = [
        study.has_residual and overlap.lacking(study, residual, band) for band in bands
    ]
    return table


@remembered
def nearest_rows(analysis: Analysis) -> list[Nearest]:
    """The robust effect on the nearest quarter and on the nearest half, where there are such."""
    study, estimator = analysis.study, analysis.estimator.robust
    averaged = estimator.averaged
    distance, score, total = np.abs(study.margin), scores(study), study.tally(averaged)
    reaches = np.unique(study.quantile(distance, averaged, [0.25, 0.5], "lower"))
    bands = [averaged & (distance <= reach) for reach in reaches]
    bands = [band for band in bands if _FEWEST_ROWS <= study.tally(band) < total]
    effects = estimator.effects(bands, moderators=()).contrasts if bands else []
    return [
        Nearest(study.tally(band) / total, score[band].min(), score[band].max(), effect)
        for effect, band in zip(effects, bands, strict=True)
        if np.isfinite(effect.std_error)
    ]
