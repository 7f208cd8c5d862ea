"""The static choices that compiled code is specialised to: fold sizes and shortcuts."""

import functools
import math

import jax
import numpy as np

from .._data.study import Study
from .._runtime import compiling
from .._runtime.padding import size_class
from ..core import Capacity
from ..core._kernels.buckets import bucket_sort
from ..core._kernels.shortcuts import Shortcuts, Ties
from ..core._matching.algorithm import fold_count
from ..core._sample.canonical import LARGE


def capacity(study: Study, split: str, *, resampled: bool) -> Capacity:
    """Bounds on the folds that fail with a chance below 1e-9, in few sizes."""
    n_folds = fold_count(split)
    if study.scored.folds is not None and not resampled:
        return Capacity(rows=size_class(int(np.bincount(study.scored.folds).max()), 256))
    if study.scored.clusters is not None:
        sizes = np.bincount(study.scored.clusters)
        k, largest = math.ceil(len(sizes) / n_folds), int(sizes.max())
        # Bernstein's inequality, plus one cluster for each stratum's remainder.
        bound = k * sizes.mean() + math.sqrt(44 * k * sizes.var()) + 18 * largest
        most = k * largest if resampled else min(k * largest, study.scored.n)
        return Capacity(rows=size_class(math.ceil(min(bound, most)), 256))
    size, controls = size_class(study.scored.n), int(np.sum(~study.treated))
    if size > 8192 and controls + 5.5 * math.sqrt(study.scored.n) < 0.6 * size:
        return Capacity(controls=32 * math.ceil(0.6 * size / n_folds / 32))
    return Capacity()


def split_shortcuts(study: Study, *, tied: bool) -> Shortcuts:
    """For the fit's splits. None is ``plain``, as a placebo or a refit changes the rows' roles."""
    native = study.scored.n > compiling.SMALL and has_native_loops()
    return Shortcuts(_ties(study, tied, Ties.ANY), native=native)


def draw_shortcuts(study: Study, *, tied: bool, batched: bool) -> Shortcuts:
    """For the pairs bootstrap."""
    return Shortcuts(
        _ties(study, tied, Ties.ANY if batched else Ties.RARE),
        plain=study.scored.weights is None
        and study.n == study.scored.n
        and study.scored.clusters is None
        and study.settings.trim is None,
        native=not batched and has_native_loops(),
    )


def _ties(study: Study, tied: bool, otherwise: Ties) -> Ties:
    """Large data with no repeated row are continuous. In small data, different rows can tie."""
    return Ties.NONE if study.scored.n >= LARGE and not tied else otherwise


@functools.cache
def has_native_loops() -> bool:
    """Whether this version of XLA makes one machine function of each of the sort's three loops."""
    options = compiling.compiler_options()
    if not options:
        return False
    arrays = (jax.ShapeDtypeStruct((4096,), dtype) for dtype in (np.int64, np.float64, bool))
    with compiling.scope():
        code = jax.jit(bucket_sort, static_argnums=3).lower(*arrays, 1).compile(options).as_text()
    return (code or "").count("xla_cpu_small_call") >= 3
