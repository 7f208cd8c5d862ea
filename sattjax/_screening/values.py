"""Values that would mislead a regression: codes for missing values, and a very skewed score."""

import keyword
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from .._data.study import Study
from .._errors import plural
from .._formulas.parsing import parse

# Numbers that are likely to be codes for missing values, such as 999 or -9.


#: How whole codes are written: 9, 99, 9998, 888, -1, -9, -99, -32768.
_CODE = re.compile(
    r"-?(9+[5-8]?|9{3,}[0-4]|8{2,}|7{2,}|6{3,})|-[1-8]|-1{3,}|-?(32767|32768|2147483647|2147483648)|65535|[78]"
)
_NUMBER = r"(?<![\w.])\d+\.?\d*"
#: A column may have several, such as 97, 98 and 99 for kinds of non-response.
_MOST_CODES = 9
#: A code lies further from the other values than this many of the widest step among their last.
_STEPS_APART = 3
_LAST_STEPS = 5
#: So many rows with one value are no accident.
_HEAP = 3
#: A tail does not end at a value that so many rows have.
_COMMON = 20
#: For a column's role, name and expression: its note, or None.
CodeNotes = dict[tuple[str, str, str], str | None]


def code_notes(study: Study, known: CodeNotes | None = None) -> list[str]:
    """A note for each column whose extreme values look like codes and stand apart.

    ``known`` keeps what was found, for the studies of other outcomes on the same rows.
    """
    known, notes = {} if known is None else known, []
    for role, name, values, expression in _columns(study):
        if (role, name, expression) not in known:
            known[role, name, expression] = _note(role, name, values, expression)
        notes.append(known[role, name, expression])
    return [note for note in notes if note]


def _note(role: str, name: str, values: np.ndarray, expression: str) -> str | None:
    # An expression that names the value has dealt with it.
    named = {float(number) for number in re.findall(_NUMBER, expression)}
    codes = [code for code in likely_codes(values) if abs(_typed(code)) not in named]
    if not codes:
        return None
    is_code = np.isin(values, codes)
    others = values[~is_code]
    shown = " or ".join(f"{_typed(code):.15g}" for code in sorted(codes))
    return (
        f"The {role} {name!r} is {shown} in {plural(int(is_code.sum()), 'row')}, and otherwise "
        f"runs from {others.min():.6g} to {others.max():.6g}. That looks like a code for a "
        "missing value, but was used as a number, which can ruin the estimate. If it is a "
        "code, replace it with NaN in the data."
    )


def likely_codes(values: np.ndarray) -> list[float]:
    """The values at either end of a column that are likely to be codes."""
    ends = [sign for sign, end in ((-1, values.min()), (1, values.max())) if _looks_like_code(end)]
    if not ends:
        return []
    distinct, counts = np.unique(values, return_counts=True)
    return [code for sign in ends for code in _codes_at_end(distinct[::-sign], counts[::-sign])]


def _codes_at_end(values: np.ndarray, counts: np.ndarray) -> list[float]:
    """The most values from the start that look like codes and stand apart from the next."""
    found = 0
    for size in range(1, min(_MOST_CODES, len(values) - 2) + 1):
        if not _looks_like_code(values[size - 1]):
            break
        if _stand_apart(values, counts, size):
            found = size
    return [float(value) for value in values[:found]]


def _stand_apart(values: np.ndarray, counts: np.ndarray, size: int) -> bool:
    """Whether the first ``size`` values, from an end inward, are no tail of the others."""
    code, others, n_rows = values[size - 1], values[size:], counts[:size].sum()
    if (code < 0) != (code < others[0]):
        return False  # A high code is positive, and a low one negative.
    distance = abs(code - others[0])
    step = np.abs(np.diff(others[: _LAST_STEPS + 1])).max()
    apart, heaped = distance >= _STEPS_APART * step, n_rows >= _HEAP
    span = abs(others[-1] - others[0])
    if code < 0 and others[0] >= 0:
        # The only negative values. In a column of large amounts, a code is near zero.
        off_grid = len(others) > 20 and (code <= -7 or distance < step / _STEPS_APART)
        return bool((apart or off_grid) if heaped else distance > 3 * _STEPS_APART * step)
    if -7 < code < 0:
        return False
    if abs(code) < 10:
        # One digit is a code after a scale that ends abruptly, where counts would thin out.
        abrupt = counts[size] >= _COMMON or n_rows > 2 * counts[size]
        return bool(apart and heaped and (distance > span or abrupt))
    # A long tail may end at such a number by chance, but seldom this far out.
    all_nines = set(f"{_typed(values[0]):.15g}"[:-1]) <= set("-9.") and abs(values[0]) >= 99
    return bool(apart and (heaped or distance > (1 if all_nines else 10) * span))


def _looks_like_code(value: float) -> bool:
    text = f"{_typed(value):.15g}"
    if "." in text:
        return re.fullmatch(r"-?9+\.9*[89]", text) is not None
    return _CODE.fullmatch(text) is not None


def _typed(value: float) -> float:
    """The number as it was typed, before any storage as float32."""
    return float(value) if value == np.round(value) else float(f"{value:.7g}")


def _columns(study: Study) -> Iterator[tuple[str, str, np.ndarray, str]]:
    """Each column that is used as numbers: its role, name and values, and any expression."""
    settings, score, columns = study.settings, study.score_terms, study.columns
    uses: dict[str, tuple[str, str]] = {}
    categorical: set[str] = set()
    for terms in (study.x.terms, study.z.terms):
        categorical |= parse(terms.formula).categorical if terms.formula else set()
        uses |= dict.fromkeys(terms.levels, ("covariate", terms.formula or ""))
    uses = {name: use for name, use in uses.items() if name not in categorical}
    if isinstance(settings.cutoff, str):
        uses[settings.cutoff] = ("cutoff", "")
    if settings.fuzzy:
        uses[str(settings.treatment)] = ("take-up", "")
    if settings.outcome in columns:
        uses[settings.outcome] = ("outcome", "")
    else:
        names = [name for name in columns if name in settings.outcome and name not in uses]
        uses |= dict.fromkeys(names, ("outcome's column", settings.outcome))
    role = "score's column" if score.formula else "score"
    uses |= dict.fromkeys(score.levels, (role, score.formula or ""))

    for name, (role, expression) in uses.items():
        values = columns[name]
        is_number = isinstance(values, np.ndarray) and values.dtype.kind in "fiu"
        if is_number and name not in score.state.get("dates", ()):
            values = _with_score_only_rows(study, role, name, np.asarray(values, float))
            # An expression may deal with missing values itself, so its columns can hold some.
            if np.isnan(values.min()):
                values = values[~np.isnan(values)]
            if len(values):
                yield role, name, values, expression


def _with_score_only_rows(study: Study, role: str, name: str, values: np.ndarray) -> np.ndarray:
    """A code harms the score regression even in a row that ``subset`` leaves out."""
    settings = study.settings
    if study.scored.n == study.n:
        return values
    if name in study.z.terms.names:
        return study.z.values[:, study.z.terms.names.index(name)]
    if role == "score" and not isinstance(settings.cutoff, str):
        scores = settings.cutoff + settings.sign * study.scored.margin
        return np.asarray(np.round(scores, 9))  # Adding the cutoff back is not exact.
    return values


# A score so skewed that a few rows decide the regressions, and the scale that mends it.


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
    if (counts := study.scored.counts) is not None:
        shares = np.linspace(0, 1, _QUANTILES - 1)
        margin = np.quantile(margin, shares, method="inverted_cdf", weights=counts)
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
