"""A user's JAX function, which is given the used rows in the user's order."""

import hashlib
from collections.abc import Callable
from typing import Any

import numpy as np

from .._errors import DataError
from .._runtime import compiling
from ..core._kernels.tracing import FunctionError, Traced


class UserFunction:
    """A function with its traces, one for each set of rows. A new call makes a new one of these.

    A copy shares it. A pickle, like a saved file, holds None in its place.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._traces: list[tuple[np.ndarray, Traced]] = []

    @property
    def name(self) -> str:
        """The name of the function, or of the one that it wraps, or of its class."""
        inner = self._function
        while hasattr(inner, "func") and not hasattr(inner, "__name__"):
            inner = inner.func
        name = str(getattr(inner, "__name__", type(inner).__name__))
        return "".join(filter(lambda c: c.isalnum() or c == "_", name))[:60] or "unnamed"

    def traced(self, used: np.ndarray, trace: Callable[[Callable[..., Any]], Traced]) -> Traced:
        """The trace for these of the user's rows. ``trace`` makes it, the first time."""
        for rows, traced in self._traces:
            if np.array_equal(rows, used):
                return traced
        try:
            with compiling.scope():
                traced = compiling.to_numpy(trace(self._function))
        except FunctionError as error:
            dropped = "" if used.all() else f" {_which_rows(used)}"
            raise DataError(f"{error}{dropped}") from error.__cause__
        _check_alignment([*self._traces, (used, traced)])
        self._traces.append((used, traced))
        return traced

    def __deepcopy__(self, _: Any) -> "UserFunction":
        return self

    def __reduce__(self) -> tuple[Any, ...]:
        return type(None), ()


def _which_rows(used: np.ndarray) -> str:
    return (
        f"The function is given the {used.sum():,} rows that the fit uses, of the data's "
        f"{len(used):,}."
    )


def _check_alignment(traces: list[tuple[np.ndarray, Traced]]) -> None:
    """Refuse an array that has a value for each of other rows than the function is given.

    An index out of range is no error in JAX, so such an array could be read at the wrong rows.
    """
    for used, traced in traces:
        others = [np.ones_like(used), *(rows for rows, _ in traces)]
        for count in (int(rows.sum()) for rows in others if not np.array_equal(rows, used)):
            if count in traced.code.lengths:
                raise DataError(
                    f"{_which_rows(used)} But it holds an array of length {count:,}, whose values "
                    "would meet the wrong rows. Make that array a covariate, or take it from the "
                    "rows used alone, which are those of rows().index for a fit of one outcome."
                )


def fingerprint(traced: Traced) -> str:
    """A hash of what the function computes: its lowered program and the arrays that it holds."""
    digest = hashlib.sha256(traced.code.portable_digest.encode())
    for values in traced.constants:
        digest.update(values.tobytes())
    return digest.hexdigest()
