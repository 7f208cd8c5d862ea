"""Run a bootstrap for a fit: choose the draw, resume, and count the failures."""

import contextlib
import dataclasses
import functools
import hashlib
import math
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .. import _limits
from .._checks import check_choice, check_count, check_seed
from .._errors import DataError, listing, warn
from .._runtime import backend, compiling, devices, memory
from ..core._inference.variance import SamplingUnits
from ..core._kernels.arrays import Array, Shortcuts
from ..core._kernels.linalg import ratio
from ..core._kernels.tallies import per_copy
from ..core._methods.method import Feature, Method
from ..core._methods.tiled import Tiled, tile_size
from ..core._resampling import (
    PairsInputs,
    WildInputs,
    pairs_draw,
    pairs_inputs,
    pairs_tile,
    robust_wild_draw,
    statistic_draw,
    wild_draw,
    wild_drift,
)
from ..core._sample.folds import SplitPlan
from . import splits
from .analysis import Analysis, remembered
from .contrasts import Drifting
from .drift import CONTRADICTED
from .functions import Statistic
from .resuming import Store, identify, resume

_SAVE_EVERY = 1.0
#: Fewer draws of a coarse statistic can all be the same by chance.
_ENOUGH_TO_VARY = 30
#: The most random signs for the copies of one row.
_MOST_SIGNS = 32


@dataclasses.dataclass(frozen=True)
class Job:
    """The options that decide the value of a draw."""

    kind: str
    repeats: int
    seed: int
    dtype: str
    #: A user's own, in place of the fit's estimate.
    statistic: Statistic | None = None

    @classmethod
    def checked(
        cls, analysis: Analysis, kind: Any, repeats: Any, seed: Any, dtype: Any, statistic: Any
    ) -> "Job":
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
        seed = check_seed(seed)
        if statistic is not None:
            if kind == "wild" or repeats > 1:
                raise DataError(
                    "A statistic is computed once on each resample. It has no influence values for "
                    "kind='wild', and no splits for repeats. Leave them out."
                )
            own = Statistic.of(statistic, analysis.study, analysis.estimator.arms[0].sample, dtype)
            return cls(kind, repeats, seed, dtype, own)
        if kind == "pairs" and dtype == "float32":
            analysis.study.settings.require(
                Feature.SINGLE_PRECISION,
                "The method's function was traced in float64 at the fit, and its draws run the "
                "same code. Leave out dtype, or use core.pairs_bootstrap on float32 arrays.",
            )
        if repeats > 1 and not (kind == "pairs" and analysis.study.settings.splits):
            raise DataError(
                "repeats applies only to the pairs bootstrap of a fit that splits the data. "
                "Leave it out."
            )
        return cls(kind, repeats, seed, dtype)

    @property
    def shape(self) -> tuple[int, ...]:
        """Of one draw."""
        return () if self.statistic is None else self.statistic.estimate.shape


@dataclasses.dataclass(frozen=True)
class PairsDraw:
    """One draw of the pairs bootstrap, as a value that compiled code is cached under."""

    method: Method
    plan: SplitPlan

    def __call__(self, key: Array, inputs: PairsInputs) -> jax.Array:
        return jnp.asarray(pairs_draw(key, inputs, self.method, self.plan)[0])


@dataclasses.dataclass(frozen=True)
class PairsTile:
    """A tile of draws of the pairs bootstrap, as such a value."""

    is_batched: bool
    shortcuts: Shortcuts

    def __call__(self, keys: Array, inputs: PairsInputs) -> jax.Array:
        return jnp.asarray(pairs_tile(keys, inputs, self.is_batched, self.shortcuts)[0])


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
        options = {name: getattr(job, name) for name in ("kind", "repeats", "seed", "dtype")}
        identity = identify(analysis.estimator.arms[0], options, job.statistic)
    memory.require(24 * draws * math.prod(job.shape), f"Keeping {draws:,} draws")

    centre = analysis.estimate if job.kind == "wild" else 0.0

    def redraw(count: int, corrected: bool) -> np.ndarray:
        work = _work(analysis, job, corrected=corrected)
        pieces = devices.run(work, job.seed, range(count), batch_size, alone=True)
        return centre + np.concatenate([np.empty((0, *job.shape)), *pieces])

    kept = _resume(store and (lambda: resume(store, analysis, identity, redraw)), identity, draws)
    kept = kept.reshape(-1, *job.shape)
    estimates, done = np.empty((draws, *job.shape)), len(kept)
    estimates[:done] = kept[:draws]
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
    _check_failures(estimates, _why_draws_fail(analysis, job))
    estimates.flags.writeable = False
    return estimates


def _work(analysis: Analysis, job: Job, *, corrected: bool = True) -> devices.Work:
    arm = analysis.estimator.arms[0]
    study, size, width = arm.study, arm.size, arm.study.width
    if job.kind == "wild":
        return _wild_work(analysis, job.dtype)
    if job.statistic is not None:
        needed = memory.pass_bytes(size, width)
        return devices.Work(statistic_draw, job.statistic.inputs, needed, None, job.shape)
    inputs, method = _draw_inputs(analysis, job.dtype, corrected), analysis.estimator.method
    seconds = (
        3e-4 + size * job.repeats * (1e-7 + 1e-8 * width + 3e-11 * width**2) * inputs.signs.size
    )
    if isinstance(inputs.parts, Tiled):
        needed = size * (8 + 40 * inputs.parts.sorts)  # The counts, and any sort for the knots.
        sorts_on_cpu = inputs.parts.sorts and not backend.is_batched()
        shortcuts = Shortcuts(native=sorts_on_cpu and splits.has_native_loops())
        draws = PairsTile(backend.is_batched(), shortcuts)
        return devices.Work(draws, inputs, needed, seconds / 2, tile=tile_size(size))
    expected, width = method.draw_cost(inputs.parts, seconds, width)
    needed = memory.pass_bytes(size, width + 60 * len(study.settings.absorb))
    split, tied = arm.splits.plan.split, bool(arm.sample.tied)
    plan = splits.draw_plan(study, split, job.repeats, tied=tied)
    return devices.Work(PairsDraw(method, plan), inputs, needed, expected)


def _wild_work(analysis: Analysis, dtype: str) -> devices.Work:
    estimator, arm = analysis.estimator, analysis.estimator.arms[0]
    units = SamplingUnits.stored(arm.sample)
    costs = 16 * units.size, 1e-5 + 2e-9 * units.size
    if not isinstance(analysis.distribution, Drifting):
        values = _wild_terms(units, arm.store(analysis.influence))
        return devices.Work(wild_draw, values.astype(dtype), *costs)
    # The stored influence values count the drift as if it were normal. Here it is drawn itself.
    found = estimator.mean_effect()
    drift = wild_drift(found.distribution(estimator.units), found.multiple)
    inputs = WildInputs(_wild_terms(units, arm.store(found.influence)), drift)
    return devices.Work(robust_wild_draw, jax.tree.map(lambda a: a.astype(dtype), inputs), *costs)


def _wild_terms(units: SamplingUnits, influence: Array) -> Array:
    """What gets the random signs. A row of many copies gets several, so that its sum is normal."""
    terms = units.independent(influence)
    if units.counts is None or units.label is not None:
        return terms
    parts = np.minimum(units.counts, _MOST_SIGNS).astype(int)
    return np.repeat(terms / np.sqrt(parts), parts)


@remembered
def _draw_inputs(analysis: Analysis, dtype: str, corrected: bool = True) -> PairsInputs:
    """Without the correction, a direction that a fold lacks gets zero, as in format 1."""
    first, *others = analysis.estimator.arms
    fit, sample = first.fit, first.sample
    if not corrected:
        model = fit.model._replace(
            sample=sample._replace(gamma=0 * sample.gamma),
            coefficients=0 * fit.model.coefficients,
            error=sample.rows.y - fit.model.spline_fit,
        )
        fit = dataclasses.replace(fit, models=(model, *fit.models[1:]))
    pad = functools.partial(splits.draw_inputs, study=first.study)
    inputs = pairs_inputs(fit, others[0].sample if others else None, pad)
    # Rounding comes last: centring and whitening in float32 would lose weak directions.
    rounded = jax.tree.map(lambda a: a.astype(dtype, copy=False) if a.dtype == float else a, inputs)
    return compiling.to_device(rounded)


def _resume(load: Any, identity: dict[str, Any], draws: int) -> np.ndarray:
    """The draws already made, flattened. The first host reads them, and all agree on them."""
    kept, failure = np.empty(0), None
    try:
        if load and jax.process_index() == 0:
            kept = load().reshape(-1)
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


def count_failures(estimates: np.ndarray) -> int:
    """How many draws are NaN. A vector that failed is NaN throughout."""
    return int(np.isnan(estimates.reshape(len(estimates), -1)[:, 0]).sum())


def _why_draws_fail(analysis: Analysis, job: Job) -> tuple[str, str]:
    """The cause, and a remedy."""
    if job.statistic is not None:
        return "the statistic gave NaN or infinity", "Look for 0 / 0 where a group has no weight."
    cause = analysis.study.settings.method_type.draw_failure
    return cause, "Use kind='wild', which does not resample."


def _check_failures(estimates: np.ndarray, why: tuple[str, str]) -> None:
    failed, (cause, remedy) = count_failures(estimates), why
    problem = f"{failed:,} of {len(estimates):,} bootstrap draws failed, as {cause}."
    if len(estimates) - failed < 2:
        raise DataError(f"{problem} {remedy}")
    if failed:
        warn(f"{problem} They are left out, which may narrow the interval. {remedy}")


# Where a user's function makes the draws mislead.


def function_warnings(analysis: Analysis, job: Job) -> list[str]:
    """What is known before any draw is made."""
    study = analysis.study
    is_refitted = job.statistic is None and job.kind == "pairs"
    if is_refitted and analysis.estimator.arms[0].fit.ignores_counts():
        return [
            "The method's function predicts the same however often a resample draws a control, so "
            "this interval is too narrow. Weight its sums by controls, or use kind='wild'."
        ]
    if job.statistic is not None and study.cells is not None and study.settings.sd != 0:
        return [
            "The rows are means, so the statistic gets made-up outcomes with each row's mean and "
            "standard deviation. Its means and variances hold, but not its quantiles."
        ]
    if job.statistic is not None and job.statistic.reads_z and _is_picked_by_score(analysis):
        return [
            f"A regression of q on z is biased in the {study.n:,} rows that the statistic gets, "
            "since subset or missing values picked them by their score. The fit's own uses all "
            f"{study.scored.n:,}. To keep those, fit with no subset and with the gaps filled, and "
            "leave the unwanted rows out of the statistic's other sums."
        ]
    return []


def constant_draws(job: Job, estimates: np.ndarray) -> list[str]:
    """A warning if a statistic, or an element of it, never varies."""
    if job.statistic is None or len(estimates) < _ENOUGH_TO_VARY:
        return []
    low, high = (np.ravel(end(estimates, axis=0)) for end in (np.nanmin, np.nanmax))
    constant = np.flatnonzero(high - low <= 8 * np.finfo(job.dtype).eps * abs(high))
    which = f" at {listing(constant.tolist())}" if job.shape else ""
    note = (
        f"The statistic is the same in every draw{which}, so its interval has no width. Weight "
        "every sum by weights. A quantile of a discrete outcome may be too coarse to bootstrap."
    )
    return [note] if len(constant) else []


def _is_picked_by_score(analysis: Analysis) -> bool:
    """Whether z predicts the score's residual among the used rows. Among all, it cannot."""
    from scipy.special import chdtrc

    study = analysis.study
    if study.scored.n == study.n or not study.z.kept:
        return False
    share = study.weight / study.weight.sum()
    z, residual = study.z.values[: study.n, study.z.kept], analysis.residual[: study.n]
    z, residual = (np.sqrt(share) * (values - share @ values).T for values in (z, residual))
    z = np.asarray(ratio(z, np.linalg.norm(z, axis=1, keepdims=True)))
    explained = np.linalg.lstsq(z.T, residual)[0] @ z
    r_squared = ratio(explained @ explained, residual @ residual)
    return bool(chdtrc(len(z), r_squared / (share @ per_copy(share, study.counts))) < CONTRADICTED)
