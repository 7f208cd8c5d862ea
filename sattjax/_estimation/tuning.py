"""The static choices that compiled code is specialised to: fold sizes and shortcuts."""

import functools
import math

import jax
import numpy as np

from .._data.study import Study
from .._runtime import backend, compiling, memory
from .._runtime.padding import size_class
from ..core import Capacity
from ..core._kernels.buckets import bucket_sort
from ..core._kernels.shortcuts import Shortcuts, Ties
from ..core._matching.algorithm import widen
from ..core._stages import LARGE, Inputs, SplitPlan

#: From this many rows, a fit's splits are compiled. Below it, compiling would take longer than
#: many fits in NumPy.
COMPILED_ROWS = 1 << 19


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
    """For the fit's splits. None is ``plain``, as a placebo or a refit changes the rows' roles."""
    return SplitPlan(
        split, capacity(study, split, resampled=False), Shortcuts(_ties(study, tied, Ties.RARE))
    )


def compiled_plan(plan: SplitPlan, inputs: Inputs, count: int, bytes_each: int) -> SplitPlan:
    """The same splits, compiled. An accelerator runs as many together as its memory allows."""
    ties = Ties.NONE if plan.shortcuts.ties is Ties.NONE else Ties.ANY
    if not backend.is_batched():
        return plan._replace(shortcuts=Shortcuts(ties, native=has_native_loops()))
    free = backend.free_bytes() or memory.available()
    memory.require(inputs.table.nbytes + inputs.sample.rows.z.nbytes + bytes_each, "This fit", free)
    lanes = 1 << (min(max(free // (4 * bytes_each), 1), 2 * count - 1, 64).bit_length() - 1)
    return plan._replace(shortcuts=Shortcuts(ties), lanes=lanes)


def draw_plan(study: Study, split: str, repeats: int, *, tied: bool) -> SplitPlan:
    """The static choices of the pairs bootstrap."""
    bounds = capacity(study, split, resampled=True)
    return SplitPlan(split, bounds, draw_shortcuts(study, tied=tied), repeats)


def draw_inputs(inputs: Inputs, study: Study) -> Inputs:
    """The inputs, laid out for compiled draws."""
    d, p = widths(study)
    # Compiled, up to four covariates of the score are fetched faster one at a time.
    by_row = p > 4 and not backend.is_batched()
    return widen(inputs, d, p).with_scores() if by_row else widen(inputs, d, p)


def draw_shortcuts(study: Study, *, tied: bool) -> Shortcuts:
    """For the pairs bootstrap."""
    batched = backend.is_batched()
    return Shortcuts(
        _ties(study, tied, Ties.ANY if batched else Ties.RARE),
        plain=study.scored.weights is None
        and study.n == study.scored.n
        and study.scored.clusters is None
        and study.settings.trim is None
        and study.settings.estimand != "ate",
        native=not batched and has_native_loops(),
    )


def widths(study: Study) -> tuple[int, int]:
    """The numbers of covariates that the pairs bootstrap is compiled for.

    A CPU multiplies four columns at a time, so x is padded for free, unless y alone would
    start a new four. Only small data are padded further.
    """
    d, p = len(study.x.working), len(study.z.working)
    if study.scored.n >= LARGE:
        return d if d % 4 == 0 else d | 3, p
    return d | 3, p + -p % 4


def _ties(study: Study, tied: bool, otherwise: Ties) -> Ties:
    """Large data with no repeated row are continuous. In small data, different rows can tie."""
    return Ties.NONE if study.scored.n >= LARGE and not tied else otherwise


@functools.cache
def has_native_loops() -> bool:
    """Whether this version of XLA makes one machine function of each of the sort's three loops."""
    if not compiling.compiler_options():
        return False
    arrays = (jax.ShapeDtypeStruct((4096,), dtype) for dtype in (np.int64, np.float64, bool))
    code = compiling.Program(bucket_sort).compile(*arrays, filler=1).as_text()
    return bool((code or "").count("xla_cpu_small_call") >= 3)
