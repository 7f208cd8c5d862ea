"""Effects that an outcome with two values cannot have."""

import numpy as np

from .._data.study import Study


def largest_effect(study: Study) -> float:
    """The largest size that an effect can have, which is infinite unless the outcome is binary.

    The effect of a dose is for one unit of it, and so has no such bound either.
    """
    if not _has_two_values(study.y):
        return np.inf
    if study.take_up is None:
        return float(np.ptp(study.y))
    is_binary = _has_two_values(study.take_up)
    return float(np.ptp(study.y) / np.ptp(study.take_up)) if is_binary else np.inf


def bound_note(study: Study, what: str) -> str:
    """The note for estimates or intervals that pass that bound."""
    largest = largest_effect(study)
    return (
        f"{study.settings.outcome!r} takes two values, so its effect lies between {-largest:g} "
        f"and {largest:g}. The model is linear, and {what} beyond that. Rely on the rows nearer "
        "the cutoff."
    )


def _has_two_values(values: np.ndarray) -> bool:
    low, high = values.min(), values.max()
    return bool(low < high and np.all((values == low) | (values == high)))
