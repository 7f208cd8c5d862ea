"""Run a bootstrap for a fit: choose the draw, resume, and count the failures."""

import contextlib
import dataclasses
import hashlib
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from .. import _limits
from .._checks import check_choice, check_count, check_seed
from .._errors import DataError, warn
from .._runtime import compiling, devices, memory
from ..core._resampling import (
    StackedInputs,
    WildInputs,
    list_drifts,
    list_inputs,
    pairs_draw,
    robust_wild_draw,
    stack_inputs,
    wild_draw,
    wild_drift,
)
from ..core._stages import Method, SamplingUnits, SplitPlan, pool
from . import tuning
from .analysis import Analysis
from .resuming import Store, identify, resume

_SAVE_EVERY = 1.0


@dataclasses.dataclass(frozen=True)
class Job:
    """The options that decide the value of a draw."""

    kind: str
    repeats: int
    seed: int
    dtype: str

    @classmethod
    def checked(cls, analysis: Analysis, kind: Any, repeats: Any, seed: Any, dtype: Any) -> "Job":
        """Refuse options that are unknown, or that would be ignored."""
        check_choice("kind", kind, ("pairs", "wild"))
        if analysis.study.scored.ways is not None:
            raise DataError(
                "Neither bootstrap is sound with two-way clusters: drawing by one way misses the "
                "shocks that the other shares. Use confint() and robust(), which count both, or "
                "fit with one of the two as cluster."
            )
        with contextlib.suppress(TypeError):
            dtype = np.dtype(dtype).name
        check_choice("dtype", dtype, ("float64", "float32"))
        repeats = check_count("repeats", repeats, 1, _limits.REPEATS)
        if repeats > 1 and not (kind == "pairs" and analysis.study.settings.splits):
            raise DataError(
                "repeats applies only to the pairs bootstrap of a fit that splits the data. "
                "Leave it out."
            )
        return cls(kind, repeats, check_seed(seed), dtype)


@dataclasses.dataclass(frozen=True)
class PairsDraw:
    """One draw of the pairs bootstrap, as a value that compiled code is cached under."""

    method: Method
    plan: SplitPlan

    def __call__(self, key: Array, stacked: StackedInputs) -> Array:
        return pairs_draw(key, stacked, self.method, self.plan)[0]


def run_bootstrap(
    analysis: Analysis,
    job: Job,
    draws: int,
    batch_size: int | None,
    store: Store | None,
    report: Callable[[int], None],
) -> np.ndarray:
    """The first ``draws`` draws, with NaN for each that failed."""
    identity = {}
    if store or jax.process_count() > 1:
        identity = identify(analysis.workspace, dataclasses.asdict(job))

    centre = analysis.result.estimate if job.kind == "wild" else 0.0

    def redraw(count: int, corrected: bool) -> np.ndarray:
        work = _work(analysis, job, corrected=corrected)
        pieces = devices.run(work, job.seed, range(count), batch_size, alone=True)
        return centre + np.concatenate([np.empty(0), *pieces])

    kept = _resume(store and (lambda: resume(store, analysis, identity, redraw)), identity, draws)
    estimates, done = np.concatenate([kept[:draws], np.empty(max(draws - len(kept), 0))]), len(kept)
    store = store if jax.process_index() == 0 else None
    report(min(done, draws))
    if done < draws:
        due = time.monotonic() + _SAVE_EVERY
        try:
            for piece in devices.run(
                _work(analysis, job), job.seed, range(done, draws), batch_size
            ):
                estimates[done : done + len(piece)] = centre + piece
                done += len(piece)
                if store and (start := time.monotonic()) >= due:
                    store.save(identity, estimates[:done])
                    due = start + max(_SAVE_EVERY, 5 * (time.monotonic() - start))
                report(done)
        finally:
            if store:
                store.save(identity, estimates[:done])
    _check_failures(estimates)
    estimates.flags.writeable = False
    return estimates


def _work(analysis: Analysis, job: Job, *, corrected: bool = True) -> devices.Work:
    workspace = analysis.workspace
    study, size, width, split = (
        workspace.study,
        workspace.size,
        workspace.study.width,
        workspace.split,
    )
    if job.kind == "wild":
        return _wild_work(analysis, job.dtype)
    plan = tuning.draw_plan(study, split, job.repeats, tied=bool(workspace.sample.tied))
    if (key := (job.dtype, corrected)) not in analysis.kept:
        analysis.kept[key] = _draw_inputs(analysis, job.dtype, corrected=corrected)
    stacked = analysis.kept[key]
    seconds = (
        3e-4 + size * job.repeats * (1e-7 + 1e-8 * width + 3e-11 * width**2) * stacked.signs.size
    )
    if stacked.drift is not None:
        seconds, width = 3 * seconds, width + 3 * stacked.drift.penalties.shape[-1]
    needed = memory.pass_bytes(size, width + 60 * len(study.settings.absorb))
    return devices.Work(PairsDraw(workspace.method, plan), stacked, needed, seconds)


def _wild_work(analysis: Analysis, dtype: str) -> devices.Work:
    workspace, settings = analysis.workspace, analysis.study.settings
    units = SamplingUnits.stored(workspace.sample)
    costs = 16 * units.size, 1e-5 + 2e-9 * units.size
    if not settings.estimator.drift:
        values = units.sums(workspace.store(analysis.result.influence))
        return devices.Work(wild_draw, values.astype(dtype), *costs)
    # The stored influence values count the drift as if it were normal. Here it is drawn itself.
    found = pool([arm.measure() for arm in analysis.workspaces])
    drift = wild_drift(found.robust(analysis.units), settings.drift_multiple)
    inputs = WildInputs(units.sums(workspace.store(found.influence)), drift)
    return devices.Work(robust_wild_draw, jax.tree.map(lambda a: a.astype(dtype), inputs), *costs)


def _draw_inputs(analysis: Analysis, dtype: str, *, corrected: bool = True) -> StackedInputs:
    """Without the correction, a direction that a fold lacks gets zero, as in format 1."""
    first, *others = analysis.workspaces
    model, sample = first.model, first.sample._replace(other=others[0].sample if others else None)
    if not corrected:
        model = model._replace(
            sample=sample._replace(gamma=0 * sample.gamma),
            coefficients=0 * model.coefficients,
            error=sample.rows.y - model.spline_fit,
        )
    by_arm = list_inputs(sample, first.method, model)
    by_arm = [[tuning.draw_inputs(inputs, first.study) for inputs in arm] for arm in by_arm]
    drifts = list_drifts(sample, first.method, analysis.study.settings.drift_multiple)
    stacked = stack_inputs(by_arm, drifts)
    # Rounding comes last: centring and whitening in float32 would lose weak directions.
    rounded = jax.tree.map(
        lambda a: a.astype(dtype, copy=False) if a.dtype == float else a, stacked
    )
    return compiling.to_device(rounded)


def _resume(load: Any, identity: dict[str, Any], draws: int) -> np.ndarray:
    """The draws already made. The first host reads them, and all agree before any draws."""
    kept, failure = np.empty(0), None
    try:
        if load and jax.process_index() == 0:
            kept = load()
    except DataError as error:
        failure = error
    mark = int.from_bytes(hashlib.sha256(repr((identity, draws)).encode()).digest()[:7])
    states = devices.gather(np.array([mark, -1 if failure else len(kept)], np.int64))
    if failure or states[0, 1] < 0:
        raise failure or DataError("The first process refused the checkpoint: see its message.")
    if np.any(states[:, 0] != mark):
        raise DataError(
            "The processes hold different data or options. "
            "Make the same fit and the same bootstrap call in each."
        )
    return devices.gather(compiling.pad(kept, int(states[0, 1])))[0] if states[0, 1] else kept


def _check_failures(estimates: np.ndarray) -> None:
    failed = int(np.isnan(estimates).sum())
    problem = (
        f"{failed:,} of {len(estimates):,} bootstrap draws failed, as a resample or one of its "
        "folds lacked an arm."
    )
    if len(estimates) - failed < 2:
        raise DataError(f"{problem} Use kind='wild', which does not resample.")
    if failed:
        warn(f"{problem} They are left out, which may narrow the interval; kind='wild' has none.")
