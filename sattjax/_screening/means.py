"""Rows that are means: those that look so and have no counts, and those that have no sd."""

import numpy as np

from .._data.study import Study

#: With more rows than this, they are not taken for means.
_MOST_ROWS = 200
#: Whole weights of this median size look like counts.
_LIKE_COUNTS = 5


def mean_notes(study: Study) -> list[str]:
    """What the user should know of how the rows were taken."""
    if study.cells is None:
        return _uncounted(study) if study.n <= _MOST_ROWS else []
    if study.cells.sd is None:
        return []
    return [
        f"No sd was given, so one outcome's standard deviation is estimated from how the means "
        f"scatter, as {study.cells.sd:.3g} in every row. The interval is rougher for that. Give "
        "sd= if you have it, or sd=0 if each row's outcomes are all the same."
    ]


def _uncounted(study: Study) -> list[str]:
    """A few rows look like means if they run along a grid of scores, or are weighted by counts."""
    weights, steps = study.weight, np.diff(np.sort(study.margin[study.under_rule]))
    is_grid = steps.min() > 0 and np.mean(steps < 1.1 * steps.min()) > 0.75
    if is_grid:
        sign = "one for each score"
    elif np.all(weights == weights.round()) and np.median(weights) >= _LIKE_COUNTS:
        sign = "with weights that look like counts"
    else:
        return []
    return [
        f"There are only {study.n} rows, {sign}, as in a table of means. If each is the mean of "
        "several outcomes, give their number as counts=, not as weights=, and their standard "
        "deviation as sd=. Otherwise each counts as one outcome, and the interval can be far too "
        "narrow."
    ]
