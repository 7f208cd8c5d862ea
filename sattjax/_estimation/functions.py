"""A user's function on a study's rows, as the method or as a statistic to bootstrap.

Only the function is compiled. The rest of a fit stays in NumPy.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, NoReturn

import numpy as np

from .._data.functions import UserFunction
from .._data.study import Study
from .._errors import DataError
from .._runtime import backend, compiling, memory
from ..core._kernels.tracing import Traced
from ..core._methods import METHODS
from ..core._methods.imputing import (
    OUTCOMES_AT_ONCE,
    Arguments,
    ImputingFit,
    respond,
    trace_imputer,
)
from ..core._methods.method import Method
from ..core._resampling import Observed, StatisticInputs, trace_statistic
from ..core._sample.sample import Given, Sample

#: With fewer rows, optimising a function's code takes longer than a fit runs it.
_OPTIMISED_ROWS = 10_000
_RESPOND = compiling.Program(respond)
_RESPOND_SOONER = compiling.Program(respond, unoptimised=True)


def with_method(study: Study, sample: Sample) -> tuple[Sample, Method]:
    """The sample and the study's method, ready to run on NumPy arrays."""
    if (function := study.settings.function) is None:
        return sample, METHODS.get(study.settings.method, _LostFunction)
    x = study.x.values[:, study.x.kept]
    traced = function.traced(study.used, lambda f: trace_imputer(f, len(x), x.shape[1], x.dtype))
    direction = np.array(study.settings.sign)
    given = Given(study.y, x, _score(study), study.weight, direction, function=traced)
    return sample._replace(given=given), _CompiledFunction


def _score(study: Study) -> np.ndarray:
    """The score itself. With dates or with cutoffs by row, it is counted from the cutoff."""
    settings = study.settings
    if isinstance(settings.cutoff, str) or settings.cutoff_date is not None:
        return np.asarray(settings.sign * study.margin)
    column = study.columns.get(settings.score)
    if isinstance(column, np.ndarray):  # Adding the cutoff back could round.
        return column.astype(np.float64)
    return np.asarray(settings.sign * study.margin + settings.cutoff)


def _respond(
    function: Traced, arguments: Arguments, outcomes: np.ndarray, shares: np.ndarray, guarded: bool
) -> tuple[np.ndarray, np.ndarray]:
    """``respond``, a fixed number of outcomes at a time, so that one program serves a whole fit."""
    program = _RESPOND if outcomes.shape[1] >= _OPTIMISED_ROWS else _RESPOND_SOONER
    found = np.empty((2, *outcomes.shape))
    for start in range(0, len(outcomes), OUTCOMES_AT_ONCE):
        these = slice(start, start + OUTCOMES_AT_ONCE)
        padded = (compiling.pad(values[these], OUTCOMES_AT_ONCE) for values in (outcomes, shares))
        parts = _run(program, function, arguments, *padded, guarded=guarded)
        for whole, part in zip(found[:, these], parts, strict=True):
            whole[:] = part[: len(whole)]
    return found[0], found[1]


def _run(program: compiling.Program[Any], *arrays: Any, **static: Any) -> Any:
    """A function that compares every pair of rows may need more memory than there is."""
    if stats := program.compile(*arrays, **static).memory_analysis():
        needed = stats.temp_size_in_bytes + stats.output_size_in_bytes
        memory.require(needed, "The function, on these rows,", backend.free_bytes())
    return compiling.to_numpy(program(*arrays, **static))


def _refuse_without_function() -> NoReturn:
    raise DataError(
        "This needs the method's function, and a saved or pickled fit holds no code. Fit again "
        "with the function. The summary, rows(), robust(), robust=True and the wild bootstrap "
        "work without it."
    )


class _CompiledFunction(ImputingFit):
    """A user's method in a fit, where only the function itself is compiled."""

    respond = staticmethod(_respond)


class _LostFunction(ImputingFit):
    """A user's method in a saved or pickled fit."""

    def outcome_weights(self, targets: Any) -> NoReturn:
        _refuse_without_function()

    def differences_in(self, outcomes: Any, compared: Any) -> NoReturn:
        _refuse_without_function()

    def draw_inputs(self) -> NoReturn:
        _refuse_without_function()


class Statistic(NamedTuple):
    """A user's statistic, with what its draws share and its value on the whole sample."""

    name: str
    inputs: StatisticInputs
    estimate: np.ndarray

    @classmethod
    def of(cls, given: Callable[..., Any], study: Study, sample: Sample, dtype: str) -> "Statistic":
        """Trace it for the study's used rows. ``sample`` decides the resamples."""
        function = UserFunction(given)
        x, z = (design.values[: study.n, design.kept] for design in (study.x, study.z))
        y, x, z, q, weight = (
            values.astype(dtype, copy=False)
            for values in (study.y, x, z, _score(study), study.weight)
        )
        rows = Observed(y, x, z, q, study.treated, weight)
        traced = function.traced(study.used, lambda f: trace_statistic(f, rows))
        estimate = _run(_evaluate, traced, rows).astype(np.float64)
        if not np.isfinite(estimate).all():
            raise DataError(
                "The statistic gives NaN or infinity on the whole sample. Look for 0 / 0, and for "
                "a product of zero and NaN where jnp.where would leave a row out."
            )
        units = sample._replace(given=None, factors=None)
        units = units.with_rows(y=None, x=None, z=None, q=sample.rows.q.astype(dtype, copy=False))
        return cls(function.name, StatisticInputs(units, rows, traced), estimate)

    @property
    def reads_z(self) -> bool:
        """Whether it uses the score's covariates."""
        return self.inputs.statistic.reads(Observed._fields.index("z"))


@compiling.Program
def _evaluate(statistic: Traced, rows: Observed) -> Any:
    return statistic(*rows)
