"""Status codes: how compiled code, which cannot raise, reports a failure."""

import enum
import functools

import jax.numpy as jnp
import numpy as np

from .._kernels.arrays import Array, namespace, on_host


class Status(enum.IntEnum):
    """Why an estimate is missing. Any code but ``OK`` comes with a NaN estimate.

    >>> Status(0).name
    'OK'
    """

    OK = 0
    EMPTY_FOLD = 1
    OVER_CAPACITY = 2
    EMPTY_ARM = 3
    BAD_INPUT = 4
    UNIDENTIFIED = 5
    NOT_FINITE = 6
    NOT_LINEAR = 7
    READS_TREATED = 8
    MISSES_CONSTANT = 9

    @property
    def message(self) -> str:
        """The cause, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.OK: "The estimate is usable.",
    Status.EMPTY_FOLD: (
        "A fold lacks treated rows or has fewer than two controls. "
        "Use split='none' or method='smooth', or folds that each hold both arms."
    ),
    Status.OVER_CAPACITY: "A fold has more rows than its capacity allows. Raise the capacity.",
    Status.EMPTY_ARM: (
        "Fewer than two treated rows or two controls have a positive weight, or fewer controls "
        "than neighbours. Check the cutoff and the weights."
    ),
    Status.BAD_INPUT: (
        "A value is NaN or infinite, a weight is negative, a flag is neither 0 nor 1, or a fold "
        "or cluster number is out of range. Correct such rows or give them weight zero."
    ),
    Status.UNIDENTIFIED: (
        "The other arm cannot estimate some rows' combination of fixed effects, as it links "
        "their levels too weakly or not at all. Absorb fewer or coarser factors."
    ),
    Status.NOT_FINITE: (
        "The function gives NaN or infinity where a number is needed, or its derivative does. "
        "Look for 0 / 0, as at a row with no controls near it. Widen the bandwidth, or use trim."
    ),
    Status.NOT_LINEAR: (
        "The function is not linear in y: each prediction must be a weighted sum of outcomes, with "
        "weights that do not depend on y. A median, a clip, an added offset or a bandwidth chosen "
        "from y breaks that, as do stop_gradient and heavy rounding. Fix such choices beforehand, "
        "or bootstrap the whole estimate as a statistic."
    ),
    Status.READS_TREATED: (
        "The function reads the treated rows' outcomes, which hold the effect. Weight every sum "
        "or regression of y by controls, and do not tell the arms apart by q: they can swap."
    ),
    Status.MISSES_CONSTANT: (
        "The function does not reproduce a constant: if every outcome is 1, it must predict 1 for "
        "each treated row. Divide a kernel's weights by their sum, or give a regression an "
        "intercept with no penalty. If some rows have no controls near them, use trim."
    ),
}


def unless(sound: Array, code: Status) -> Array:
    """``OK`` where ``sound`` holds, else ``code``."""
    return namespace(sound).where(sound, np.int32(0), np.int32(code.value))


def worst(*codes: Array) -> Array:
    """The code to report, of several."""
    return functools.reduce(np.maximum if all(map(on_host, codes)) else jnp.maximum, codes)


def blank_failed(value: Array, status: Array) -> Array:
    """NaN in place of a failed value, so that ignoring the status gives no wrong number."""
    return namespace(status).where(status == 0, value, np.nan)
