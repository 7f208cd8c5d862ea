"""Who was treated: the rule, and checks that the data follow it."""

import numpy as np

from .._errors import DataError
from .._phrases import plural
from .settings import RULES, Settings

_COMPARE = {">=": np.greater_equal, ">": np.greater, "<=": np.less_equal, "<": np.less}


def assign(settings: Settings, score: np.ndarray, cutoff: np.ndarray | float) -> np.ndarray:
    """Apply the rule."""
    treated: np.ndarray = _COMPARE[settings.treated](score, cutoff)
    return treated


def check_take_up_is_filled(settings: Settings, treated: np.ndarray, take_up: np.ndarray) -> None:
    """Refuse take-up in which a blank stands for 0, as dropping those rows leaves no contrast."""
    blank = np.isnan(take_up)
    if not blank.any() or blank.all():
        return
    if (~treated).any() and blank[~treated].all():
        where = f"every row that is not eligible under the rule {settings.rule}"
    elif np.all(take_up[~blank] == 1):
        where = "every row in which it is not 1"
    else:
        return
    name = settings.treatment
    raise DataError(
        f"Column {name!r} is blank in {where} ({plural(int(blank.sum()), 'blank')} in all). If a "
        f"blank means no treatment, fill it with 0, or with No if the column holds words."
    )


def check(
    settings: Settings, score: np.ndarray, cutoff: np.ndarray | float, treatment: np.ndarray | None
) -> None:
    """Refuse data that contradict the rule or leave an arm empty."""
    treated = assign(settings, score, cutoff)
    if treatment is not None and settings.fuzzy and np.ptp(treatment) == 0:
        raise DataError(
            f"Column {settings.treatment!r} is {treatment[0]:g} in every row, so the rule has no "
            "first stage. Check the column."
        )
    if treatment is not None and not settings.fuzzy:
        _check_treatment(settings, score, cutoff, treatment)
    if treated.all() or not treated.any():
        raise DataError(
            f"{'Every' if treated.all() else 'No'} row is treated under the rule {settings.rule}: "
            f"the score runs from {score.min():.6g} to {score.max():.6g}. Both treated rows and "
            "controls are needed, so check cutoff, treated and any subset."
        )


def rounding_note(score: np.ndarray, cutoff: np.ndarray | float) -> list[str]:
    """A note on scores that miss the cutoff only through storage as float32."""
    with np.errstate(over="ignore"):
        near = (score.astype(np.float32) == np.asarray(cutoff, np.float32)) & (score != cutoff)
    if not near.any():
        return []
    return [
        f"The score differs from the cutoff only by float32 rounding in "
        f"{plural(int(near.sum()), 'row')} (such as {float(score[near][0])!r}), so they may be on "
        "the wrong side. If they are meant to be at the cutoff, round the score first."
    ]


def _check_treatment(
    settings: Settings, score: np.ndarray, cutoff: np.ndarray | float, treatment: np.ndarray
) -> None:
    other = treatment[(treatment != 0) & (treatment != 1)]
    if len(other):
        raise DataError(
            f"Column {settings.treatment!r} must hold 0 and 1, or False and True, but has other "
            f"values in {plural(len(other), 'row')}, such as {other[0]:g}. Recode it, or "
            "for a dose, set fuzzy=True."
        )
    wrong = {rule: int(np.sum(_COMPARE[rule](score, cutoff) != treatment)) for rule in RULES}
    if wrong[settings.treated] == 0:
        return
    problem = (
        f"Column {settings.treatment!r} disagrees with the rule {settings.rule} in "
        f"{wrong[settings.treated]:,} of {len(score):,} rows."
    )
    best = min(RULES, key=wrong.__getitem__)
    if wrong[best] == 0:
        where = "at the cutoff" if best[0] == settings.treated[0] else "on the opposite side"
        raise DataError(f"{problem} The difference lies {where}: treated={best!r} fits every row.")
    margin, chosen = settings.sign * (score - cutoff), treatment == 1
    if 0 < chosen.sum() < len(chosen) and margin[chosen].min() > margin[~chosen].max():
        edges = sorted(settings.sign * v for v in (margin[chosen].min(), margin[~chosen].max()))
        raise DataError(
            f"{problem} Another cutoff fits every row: move it by between {edges[0]:.9g} and "
            f"{edges[1]:.9g}. {' '.join(rounding_note(score, cutoff))}".strip()
        )
    side = f" The opposite side fits better ({best!r})." if best[0] != settings.treated[0] else ""
    raise DataError(
        f"{problem}{side} The design looks fuzzy: the score does not fully decide treatment. "
        "Set fuzzy=True for the effect of taking it up, correct the column, or leave out treatment "
        "for the effect of being eligible."
    )
