"""The static choices that compiled code is specialised to: fold sizes and shortcuts."""

import functools
import math

import jax
import numpy as np

from .._data.study import Study
from .._runtime import backend, compiling, memory
from .._runtime.compiling import size_class
from ..core import Capacity
from ..core._kernels.buckets import bucket_sort
from ..core._kernels.shortcuts import Shortcuts, Ties
from ..core._stages import LARGE, Inputs, Sample, SplitPlan
from ..core._tuned.draw import whole_vectors, widen

#: From this many rows, a fit's splits are compiled. Below it, compiling would take longer than
#: many fits in NumPy.
COMPILED_ROWS = 1 << 19
#: The most splits that an accelerator runs together.
_MOST_LANES = 64
#: How XLA marks a loop that it compiles to one machine function.
_NATIVE_LOOP = "xla_cpu_small_call"


def capacity(study: Study, split: str, *, resampled: bool) -> Capacity:
    """Bounds on the folds that fail with a chance below 1e-9, in few sizes."""
    n_folds = SplitPlan(split).n_folds
    if study.scored.folds is not None and not resampled:
        return Capacity(rows=size_class(int(np.bincount(study.scored.folds).max()), 256))
    if study.scored.clusters is not None:
        sizes = np.bincount(study.scored.clusters)
        k, largest = math.ceil(len(sizes) / n_folds), int(sizes.max())
        # Bernstein's inequality, plus one cluster for each stratum's remainder.
        spread = math.sqrt(44 * k * sizes.var()) + 15 * (largest - sizes.mean())
        bound = k * sizes.mean() + spread + 3 * largest
        most = k * largest if resampled else min(k * largest, study.scored.n)
        return Capacity(rows=size_class(math.ceil(min(bound, most)), 256))
    size, controls = size_class(study.scored.n), int(np.sum(~study.treated))
    one_way = not resampled or study.settings.estimand != "ate"
    if one_way and size > 8192 and controls + 5.5 * math.sqrt(study.scored.n) < 0.6 * size:
        return Capacity(controls=32 * math.ceil(0.6 * size / n_folds / 32))
    return Capacity()


def split_plan(study: Study, split: str, *, tied: bool) -> SplitPlan:
    """The static choices of a fit's splits."""
    bounds = capacity(study, split, resampled=False)
    return SplitPlan(split, bounds, Shortcuts(_ties(study, tied, Ties.ANY)))


def compiled_plan(plan: SplitPlan, sample: Sample, repeats: int, bytes_each: int) -> SplitPlan:
    """The same splits, compiled. An accelerator runs as many together as its memory allows."""
    if not backend.is_batched():
        return plan._replace(shortcuts=plan.shortcuts._replace(native=has_native_loops()))
    free = backend.free_bytes() or memory.available()
    memory.require(sample.rows.x.nbytes + sample.rows.z.nbytes + bytes_each, "This fit", free)
    most = min(max(free // (4 * bytes_each), 1), 2 * repeats - 1, _MOST_LANES)
    return plan._replace(lanes=1 << (most.bit_length() - 1))


def draw_plan(study: Study, split: str, repeats: int, *, tied: bool) -> SplitPlan:
    """The static choices of the pairs bootstrap."""
    batched = backend.is_batched()
    ties = _ties(study, tied, Ties.RARE)
    shortcuts = Shortcuts(ties, _arms_by_position(study), native=not batched and has_native_loops())
    return SplitPlan(split, capacity(study, split, resampled=True), shortcuts, repeats)


def draw_inputs(inputs: Inputs, study: Study) -> Inputs:
    """The inputs of the pairs bootstrap, padded so that nearby models share compiled code."""
    d, p = len(study.x.working), len(study.z.working)
    # The table of x also holds y, so x gets one column less than whole vectors.
    padded_d, padded_p = whole_vectors(d + 1) - 1, whole_vectors(p)
    if study.scored.n < LARGE:
        return widen(inputs, padded_d, padded_p)
    # In large data time and memory count for more than compiling, so only x is padded, and only
    # where that is free: it is not if y alone would start a new vector.
    return widen(inputs, d if d == whole_vectors(d) else padded_d, p)


def _arms_by_position(study: Study) -> bool:
    """Whether the stored rows are the controls and then the treated, all of one weight."""
    scored, settings = study.scored, study.settings
    every_row_counts = study.n == scored.n and settings.trim is None
    one_arm_averaged = settings.estimand != "ate"
    return (
        scored.weights is None and scored.clusters is None and every_row_counts and one_arm_averaged
    )


def _ties(study: Study, tied: bool, otherwise: Ties) -> Ties:
    """Large data with no repeated row are continuous. In small data, different rows can tie."""
    return Ties.NONE if study.scored.n >= LARGE and not tied else otherwise


@functools.cache
def has_native_loops() -> bool:
    """Whether this version of XLA makes one machine function of each of the sort's three loops.

    XLA has no option for that, so this reads the compiled code. If a release of JAX changes it,
    draws fall back on XLA's own sort, which gives the same order, and ``test_kernels.py`` fails.
    """
    if not compiling.compiler_options():
        return False
    arrays = (jax.ShapeDtypeStruct((4096,), dtype) for dtype in (np.int64, np.float64, bool))
    code = compiling.Program(bucket_sort).compile(*arrays, filler=1).as_text()
    return bool((code or "").count(_NATIVE_LOOP) >= 3)
