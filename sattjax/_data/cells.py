"""Rows that are means of several outcomes, and the rows that stand in for those outcomes.

Every estimate is linear in the outcomes, and every variance quadratic, so any outcomes that have a
cell's mean and standard deviation give what its own would. So each cell becomes a row above its
mean and one below it, each with a count of its copies, and one at the mean if its count is odd. A
share becomes its ones and its zeros.
"""

import dataclasses
from typing import Any

import numpy as np

from .. import _limits
from .._errors import DataError, plural
from ..core._kernels.factors import Factors
from ..core._kernels.linalg import ratio
from .columns import as_numbers
from .settings import Settings
from .study import Cells, Study
from .table import Table

#: A share may have been rounded to at least this many decimals, and at most this many.
_DECIMALS = range(2, 14)
#: Means are surely shares if others would look like them with less than this chance.
_BY_CHANCE = 1e-4
#: Otherwise they must scatter between these multiples of what shares would.
_LIKE_SHARES = 0.5, 1.5
#: The trend that the means scatter about has a power for every so many scores, up to a limit.
_SCORES_A_POWER, _MOST_POWERS = 4, 8
#: The scatter shows the standard deviation only with at least this many degrees of freedom.
_FEWEST_DEGREES = 4


def read_counts(table: Table, settings: Settings) -> np.ndarray | None:
    """The number of outcomes behind each of the user's rows, with NaN where it is missing."""
    if settings.counts is None:
        return None
    counts = as_numbers(table.column(settings.counts))
    is_whole = np.abs(counts - np.round(counts)) <= 1e-6
    _refuse(
        counts,
        ~np.isnan(counts) & ~(is_whole & (counts >= 0) & (counts <= _limits.COUNT)),
        f"Column {settings.counts!r}",
        f"A count is a whole number from 0 to {_limits.COUNT:,}. Sampling weights go in weights=.",
    )
    return np.round(counts)


def read_sd(table: Table, settings: Settings, counts: np.ndarray | None) -> np.ndarray | None:
    """The standard deviation of each row's outcomes, if it is given. One outcome needs none."""
    if settings.sd is None or counts is None:
        return None
    if not isinstance(settings.sd, str):
        return np.where(counts <= 1, 0, settings.sd)
    sd = as_numbers(table.column(settings.sd))
    bad = (sd < 0) | (sd > _limits.MAGNITUDE)
    remedy = f"A standard deviation is from 0 to {_limits.MAGNITUDE:g}."
    _refuse(sd, bad, f"Column {settings.sd!r}", remedy)
    return np.where(counts <= 1, 0, sd)


def _refuse(values: np.ndarray, is_bad: np.ndarray, what: str, remedy: str) -> None:
    if len(bad := np.flatnonzero(is_bad)):
        raise DataError(
            f"{what} has {plural(len(bad), 'value')} that cannot be used, such as "
            f"{values[bad[0]]:.15g} in row {bad[0]} (counting from 0). {remedy}"
        )


def split_cells(study: Study, sd: np.ndarray | None) -> Study:
    """The study of the outcomes, from that of their means. ``sd`` follows the used rows."""
    counts, mean = study.counts, study.y
    if counts is None:
        return study
    _check_total(study)
    (ones, is_sure), of_share = _count_ones(mean, counts), mean * (1 - mean) * (counts > 1)
    cells = Cells(np.arange(study.n, dtype=np.int32), "given", None)
    if sd is not None:
        variance = sd**2 * (1 - 1 / counts)
        ones = ones if np.allclose(variance, of_share, rtol=1e-4, atol=0) else None
    elif ones is not None and (is_sure or _scatter_as_shares(study, of_share)):
        cells, variance = dataclasses.replace(cells, spread="share"), of_share
    else:
        if (estimate := _sd_from_scatter(study)) is None:
            raise DataError(
                f"The {plural(study.n, 'mean')} are too few to show how much one outcome varies. "
                "Give sd=, a column of the standard deviations within the rows, or one number."
            )
        ones = None
        cells = dataclasses.replace(cells, spread="estimated", sd=estimate)
        variance = estimate**2 * (1 - 1 / counts)
    _check_take_up(study, variance)
    values, sizes = _stand_ins(mean, variance, counts, ones)

    kept, others = sizes > 0, study.scored.n - study.n
    split = _repeated(
        dataclasses.replace(study, cells=cells), np.pad(kept.sum(1), (0, others), constant_values=1)
    )
    assert study.scored.counts is not None
    scored = dataclasses.replace(
        split.scored, counts=np.append(sizes[kept], study.scored.counts[study.n :])
    )
    return dataclasses.replace(split, y=values[kept], scored=scored, without_absorb=None)


def _stand_ins(
    mean: np.ndarray, variance: np.ndarray, counts: np.ndarray, ones: np.ndarray | None
) -> tuple[np.ndarray, np.ndarray]:
    """Three values for each cell, with its mean and variance, and the copies of each."""
    n_high = n_low = counts // 2
    if ones is not None:
        n_high = np.clip(ones, 1, np.maximum(counts - 1, 1))
        n_low = counts - n_high
    n_high, n_low = n_high * (variance > 0), n_low * (variance > 0)
    gap = np.sqrt(ratio(variance * counts, n_high * n_low * (n_high + n_low)))
    values = np.column_stack([mean + gap * n_low, mean, mean - gap * n_high])
    if ones is not None:  # An outcome of 0 and 1 is known by having just those values.
        values = np.where(np.abs(values - values.round()) < 1e-9, values.round(), values)
    return values, np.column_stack([n_high, counts - n_high - n_low, n_low])


def written_out(study: Study, what: str, remedy: str) -> Study:
    """The study with a row for every outcome, for ``what`` cannot take counts."""
    if (counts := study.scored.counts) is None:
        return study
    if counts.sum() > _limits.WRITTEN_OUT:
        raise DataError(
            f"{what} needs a row for each outcome, and counts gives {counts.sum():,.0f}, over the "
            f"limit of {_limits.WRITTEN_OUT:,} that are written out. {remedy}"
        )
    whole = _repeated(study, counts.astype(np.int64))
    return dataclasses.replace(whole, scored=dataclasses.replace(whole.scored, counts=None))


def _repeated(study: Study, times: np.ndarray) -> Study:
    """The study with each of its scored rows so many times."""
    assert study.cells is not None
    rows = np.repeat(np.arange(len(times)), times)
    used = rows[rows < study.n]
    parts: dict[str, Any] = {
        name: None if values is None else values[..., rows]
        for name, values in vars(study.scored).items()
    }
    x = dataclasses.replace(study.x, values=study.x.values[used])
    return dataclasses.replace(
        study,
        index=study.index[used],
        y=study.y[used],
        x=x,
        z=x if study.z is study.x else dataclasses.replace(study.z, values=study.z.values[rows]),
        scored=dataclasses.replace(study.scored, **parts),
        columns={name: values[used] for name, values in study.columns.items()},
        cutoffs=None if study.cutoffs is None else study.cutoffs[used],
        cells=dataclasses.replace(study.cells, source=study.cells.source[used]),
    )


def _count_ones(mean: np.ndarray, counts: np.ndarray) -> tuple[np.ndarray | None, bool]:
    """Each cell's number of ones, if its outcomes could all be 0 or 1; and whether they surely are.

    Where the counts are large and the means were rounded, any means from 0 to 1 could be shares.
    """
    if mean.min() < 0 or mean.max() > 1:
        return None, False
    precision = 1e-7 if np.array_equal(mean, mean.astype(np.float32)) else 1e-14
    rounded = (0.5 * 10.0**-d for d in _DECIMALS if np.allclose(mean, mean.round(d), precision, 0))
    ones, slack = np.round(mean * counts), next(rounded, 0) + precision * mean
    if np.any(np.abs(ones / counts - mean) > slack):
        return None, False
    chance = np.prod(np.minimum(2 * slack * counts, 1))
    return ones, bool(chance < _BY_CHANCE or np.array_equal(mean, mean.round()))


def _scatter_as_shares(study: Study, variance: np.ndarray) -> bool:
    """Whether the means scatter about as shares would, or are too few to tell."""
    found, (least, most) = (
        _sd_from_scatter(study),
        np.sqrt(variance.mean()) * np.array(_LIKE_SHARES),
    )
    return found is None or bool(least < found < most)


def _sd_from_scatter(study: Study) -> float | None:
    """One outcome's standard deviation, from how the means scatter about a trend in each arm.

    A mean of m outcomes has 1 / m of their variance. What the trend misses only adds to the
    estimate, and so widens the intervals. It is None if the means are too few.
    """
    counts = study.scored.copies[: study.n]
    terms = [
        *study.x.values.T[study.x.working],
        *([] if study.take_up is None else [study.take_up]),
    ]
    terms = [values - values.mean() for values in terms]
    for group in filter(
        np.any, (study.treated, ~study.treated & study.under_rule, ~study.under_rule)
    ):
        scores = np.unique(study.margin[group])
        degree = min(max(len(scores) // _SCORES_A_POWER, 1), _MOST_POWERS, len(scores) - 1)
        along = np.where(group, 2 * (study.margin - scores[0]) / (np.ptp(scores) or 1) - 1, 0)
        terms += list(np.polynomial.legendre.legvander(along, degree).T * group)
    columns, n_levels = np.array([*terms, study.y - study.y.mean()]), 0
    lengths = np.sqrt(columns[:-1] ** 2 @ counts)
    if study.scored.levels is not None:
        codes = study.scored.levels[:, : study.n] + study.level_starts[:-1, None]
        factors = Factors(codes, np.zeros(study.level_starts[-1]), np.ones(len(codes), bool))
        columns = columns - factors.fitted(counts, columns)
        n_levels = len(np.unique(codes)) - len(codes) + 1
    *design, y = np.sqrt(counts) * columns
    axes, sizes, _ = np.linalg.svd(
        np.transpose(design) / np.where(lengths > 0, lengths, 1), full_matrices=False
    )
    axes = axes[:, sizes > 1e-7]
    left, dof = y - axes @ (y @ axes), study.n - n_levels - axes.shape[1]
    return float(np.sqrt(left @ left / dof)) if dof >= _FEWEST_DEGREES else None


def _check_total(study: Study) -> None:
    """Refuse so many outcomes that rounding in the covariates' sums would hide the scores' own."""
    has_terms = study.x.kept or study.z.kept or study.settings.absorb
    if has_terms and study.n_outcomes > _limits.ROWS:
        raise DataError(
            f"The counts in {study.settings.counts!r} add up to {study.n_outcomes:,}. With "
            f"covariates, fixed effects or comparison rows, the limit is {_limits.ROWS:,}. Leave "
            "those out, or divide the counts by ten and round them, which widens the interval "
            "little at this size."
        )


def _check_take_up(study: Study, variance: np.ndarray) -> None:
    """Refuse a take-up that is itself a mean."""
    if (take_up := study.take_up) is None or not variance.any():
        return
    is_mean = np.zeros(len(study.used), bool)
    is_mean[study.used] = (take_up != take_up.round()) & (variance > 0)
    if is_mean.any():
        raise DataError(
            f"{study.settings.treatment!r} is {take_up[is_mean[study.used]][0]:.6g} in row "
            f"{is_mean.argmax()} (counting from 0), so it seems to vary within the row. The "
            "interval depends on how it goes with the outcome there, which means do not show. Give "
            "a row for each whole value of it, or leave out fuzzy and treatment for the effect of "
            "being eligible."
        )
