"""A score so skewed that a few rows decide the regressions, and the scale that mends it."""

import keyword
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._data.study import Study
from .codes import likely_codes

#: The skewness beyond which to warn, with half a per cent clipped at each end. A lognormal
#: score reaches it when its log has a standard deviation of about 1.1.
_VERY_SKEWED = 3.5
#: The last percentile must also lie this many interquartile ranges from the median.
_LONG_TAIL = 7
#: Another scale is worth showing if it leaves less skewness than this.
_MENDED = 2.0
#: The shape of a score is judged from at most so many of its quantiles.
_QUANTILES = 4000


class _Form(NamedTuple):
    """The score on another scale, which keeps every row on its side of the cutoff."""

    score: str
    cutoff: float
    values: np.ndarray


def skew_notes(study: Study) -> list[str]:
    """A note on a very skewed score, with a form of it that is not."""
    settings, margin = study.settings, study.scored.margin
    # A long tail shows in the moments, which spares most scores the sort.
    if abs(_skewness(margin)) < _MENDED:
        return []
    ordered = np.sort(settings.sign * margin)
    distance = ordered[:: 1 + len(ordered) // _QUANTILES]
    skewness = _clipped_skewness(distance)
    first, lower, median, upper, last = np.quantile(distance, [0.01, 0.25, 0.5, 0.75, 0.99])
    tail = last - median if skewness > 0 else median - first
    if abs(skewness) < _VERY_SKEWED or tail < _LONG_TAIL * (upper - lower):
        return []
    by_row = isinstance(settings.cutoff, str)
    if not by_row and _is_due_to_codes(np.round(ordered + settings.cutoff, 9)):
        return []

    dated = bool(study.score_terms.state.get("dates"))
    if dated:
        forms = [_arcsinh("days", distance)]
    elif by_row:
        forms = list(_forms_by_row(study, distance))
    else:
        distance = np.concatenate([ordered[:1], distance, ordered[-1:]])
        forms = list(_forms(_score(study), float(settings.cutoff), distance))
    form = next((f for f in forms if abs(_clipped_skewness(f.values)) < _MENDED), None)
    if form is None:
        return []
    first_step = "Make a column 'days' of the days since the cutoff, and try" if dated else "Try"
    cutoff = repr(form.cutoff).removesuffix(".0")
    return [
        f"The score {settings.score!r} is very skewed (skewness {skewness:.1f}, even with its "
        "extremes clipped), so a few rows in its tail decide the score regression. The estimate "
        f"may be biased and its interval wide. {first_step} a log scale, which treats the same "
        f"rows: score={form.score!r}, cutoff={cutoff}."
    ]


def _skewness(values: np.ndarray) -> float:
    centred = values - values.mean()
    largest = max(centred.max(), -centred.min())
    if largest == 0:
        return 0.0
    centred /= largest  # Cubes could overflow.
    squares = centred * centred
    return float(np.einsum("i,i", squares, centred) / len(values) / squares.mean() ** 1.5)


def _clipped_skewness(values: np.ndarray) -> float:
    return _skewness(np.clip(values, *np.quantile(values, [0.005, 0.995])))


def _is_due_to_codes(scores: np.ndarray) -> bool:
    """Whether codes for missing values, which have their own note, make the tail."""
    codes = likely_codes(scores)
    return bool(codes) and abs(_clipped_skewness(scores[~np.isin(scores, codes)])) < _VERY_SKEWED


def _forms(name: str, cutoff: float, distance: np.ndarray) -> Iterator[_Form]:
    """Log scales for a score with one cutoff, simplest first."""
    scores = distance + cutoff
    low, high = scores.min(), scores.max()
    rounding = 1e-12 * abs(cutoff)
    if low > rounding and cutoff > 0:
        yield _Form(f"np.log({name})", float(np.log(cutoff)), np.log(scores))
    if low >= -rounding and cutoff >= 0:
        yield _Form(f"np.log1p({name})", float(np.log1p(cutoff)), np.log1p(np.abs(scores)))
    # Otherwise the log's origin goes just beyond the short end of the scores.
    if _skewness(scores) > 0:
        origin = _just_below(np.append(scores, cutoff))
        shifted = _minus(name, origin)
        yield _Form(f"np.log({shifted})", float(np.log(cutoff - origin)), np.log(scores - origin))
    else:
        origin = -_just_below(-np.append(scores, cutoff))
        shifted = f"{origin:.15g} - {name}"
        yield _Form(f"-np.log({shifted})", -float(np.log(origin - cutoff)), np.log(origin - scores))
    if low < cutoff < high:
        yield _arcsinh(f"({_minus(name, cutoff)})" if cutoff else name, distance)


def _forms_by_row(study: Study, distance: np.ndarray) -> Iterator[_Form]:
    """Log scales for a score with a column of cutoffs, which they bring to zero."""
    name, cutoff = _score(study), _quoted(str(study.settings.cutoff))
    scores = study.cutoff + study.settings.sign * study.margin
    if scores.min() > 0 and study.cutoff.min() > 0:
        yield _Form(f"np.log({name} / {cutoff})", 0.0, np.log(scores / study.cutoff))
    yield _arcsinh(f"({name} - {cutoff})", distance)


def _arcsinh(name: str, distance: np.ndarray) -> _Form:
    """A scale that is linear near the cutoff, and like a log far from it on either side."""
    unit = float(f"{np.quantile(np.abs(distance[distance != 0]), 0.25):.1g}")
    return _Form(f"np.arcsinh({name} / {unit:.15g})", 0.0, np.arcsinh(distance / unit))


def _just_below(scores: np.ndarray) -> float:
    """A round number below all the scores, by about as much as the lowest of them spread."""
    low = scores.min()
    unit = 10.0 ** np.floor(np.log10(np.quantile(scores[scores > low] - low, 0.1)))
    return float(f"{(np.round(low / unit) - 1) * unit:.15g}")


def _minus(name: str, number: float) -> str:
    return f"{name} {'-' if number >= 0 else '+'} {repr(abs(number)).removesuffix('.0')}"


def _score(study: Study) -> str:
    """The score as a part of an expression."""
    score = study.settings.score
    if study.score_terms.formula is None:
        return _quoted(score)
    return f"({score[1:-1] if score.startswith('{') else score})"


def _quoted(name: str) -> str:
    return name if name.isidentifier() and not keyword.iskeyword(name) else f"`{name}`"
