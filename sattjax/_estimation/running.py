"""Run a fit's splits on every core: at once in NumPy, or compiled where that repays the wait.

The choice depends on the data's size alone, so the same call always gives the same bits.
"""

import functools
import math
from typing import Any

import numpy as np

from .._runtime import compiling, memory, padding, threads
from ..core._kernels.words import as_key
from ..core._matching import tallies
from ..core._matching.splits import Sums, Tally, sum_splits
from ..core._stages import FoldSource, Inputs, SplitPlan, Splits
from . import tuning

#: The most splits in one call.
_SLOTS = 64
#: With fewer rows, threads would only take turns at Python's lock.
_THREADED_ROWS = 12_000


def host_threads(rows: int, bytes_each: int) -> int:
    """How many NumPy jobs on so many rows to run side by side."""
    return threads.cores(bytes_each) if rows >= _THREADED_ROWS else 1


def host_splits(source: FoldSource, repeats: int, plan: SplitPlan) -> Splits:
    """The splits of a fit on NumPy arrays."""
    return Splits(source, repeats, plan, run_splits)


def run_splits(tally: Tally, inputs: Inputs, extra: Any, splits: Splits) -> Sums:
    """``Splits.run`` for NumPy arrays."""
    size, lines = len(inputs.table), 1 if extra is None else len(extra)
    needed = memory.pass_bytes(
        size, inputs.table.shape[1] + len(inputs.sample.rows.z) + 3 * lines - 4
    )
    source, plan = splits.source, splits.plan
    program: Any = sum_splits
    # Fresh working memory costs a third of a split, so a call runs several. How many
    # does not depend on the cores, or the last bits of the sums would.
    each, workers = min(max(2, math.ceil(splits.repeats / 16)), _SLOTS), host_threads(size, needed)
    if size >= tuning.COMPILED_ROWS and tally is tallies.effect_weights and extra is None:
        plan, program = tuning.compiled_plan(plan, inputs, splits.repeats, needed), _compiled
        each, workers = max(each, plan.lanes), threads.workers(needed)
        inputs, source = compiling.to_device((inputs, source))
    else:
        inputs = inputs.with_scores()
    add_up = functools.partial(program, inputs, source, extra, tally=tally, slots=_SLOTS, plan=plan)

    def run(first: int) -> Sums:
        count = min(each, splits.repeats - first)
        sums: Sums = compiling.to_numpy(add_up(np.int32(first), np.int32(count)))
        return sums._replace(estimates=sums.estimates[:count])

    totals: list[np.ndarray] = []
    estimates = []
    for sums in threads.in_order(run, range(0, splits.repeats, each), workers):
        parts = [*sums.tally, sums.codes]
        totals = totals or [padding.zeros(part.shape, part.dtype) for part in parts]
        for total, part in zip(totals, parts, strict=True):
            total += part
        estimates.append(sums.estimates)
    return Sums(tuple(totals[:-1]), np.concatenate(estimates), totals[-1])


@compiling.Program
def _compiled(inputs: Inputs, source: FoldSource, *rest: Any, **static: Any) -> Sums:
    return sum_splits(inputs, source._replace(key=as_key(source.key)), *rest, **static)
