"""``sattjax check``: what this machine offers, and whether its devices draw as the CPU does."""

import argparse
import contextlib
import json
import math
import platform
import time
from typing import Any

import jax
import numpy as np

from .. import DataError, Fit, __version__, fit, simulate
from .._checks import check_count
from .._display.escapes import plain
from .._errors import filter_warnings
from .._runtime import backend, cache, memory, threads

#: The differences allowed between the two, in standard errors. In float32 a few matches change.
_ALLOWED = {"float64": 1e-6, "float32": 0.05}


def check(options: argparse.Namespace, _: list[str]) -> None:
    """Print the devices and limits, and then compare and time the draws."""
    found = _machine()
    accelerated, draws = not backend.is_cpu(), check_count("--draws", options.draws, 2, 10**6)
    other = "accelerator" if accelerated else "batched on the CPU"
    if not options.json:
        print("\n".join(f"{name:<16}{plain(value)}" for name, value in found.items()), flush=True)
        print(
            "" if accelerated else "\nNo GPU was found, so its path is run on the CPU.", flush=True
        )
        print(
            f"\n{draws:,} pairs draws on {options.rows:,} rows, in seconds (first call, then warm):"
        )
    data, runs = simulate(options.rows), []
    with filter_warnings("ignore"):  # Of the simulated data, which are not the point.
        result = fit(
            data, "y", "q", ["x1", "x2", "x3"], score_covariates="x1 + x2 + x3 + x4", repeats=1
        )
    with backend.on_cpu(batched=False):
        reference, times = _timed(result, draws, "float64")
    runs.append({"where": "CPU", "dtype": "float64", "seconds": times, "gap": 0.0, "agrees": True})
    for dtype, allowed in _ALLOWED.items():
        with contextlib.nullcontext() if accelerated else backend.on_cpu(batched=True):
            estimates, times = _timed(result, draws, dtype)
        difference = _difference(estimates, reference, dtype)
        timed = {"where": other, "dtype": dtype, "seconds": times}
        runs.append({**timed, "gap": difference, "agrees": difference <= allowed})
    if options.json:
        print(json.dumps({**found, "runs": runs}, indent=2))
    for run in [] if options.json else runs:
        print(_line(run, runs[0]))
    if not all(run["agrees"] for run in runs):
        raise DataError(
            "The draws differ from the CPU's, so do not use this device: set JAX_PLATFORMS=cpu, "
            "and please report the output above."
        )


def _difference(estimates: np.ndarray, reference: np.ndarray, dtype: str) -> float:
    """The draws' largest gap from the reference, in standard errors. In float32, the median."""
    differences = np.nan_to_num(np.abs(estimates - reference) / np.nanstd(reference), nan=1e9)
    differences[np.isnan(estimates) & np.isnan(reference)] = 0
    return float(differences.max() if dtype == "float64" else np.median(differences))


def _machine() -> dict[str, str]:
    with backend.hardware_guesses() as guesses:
        kinds = [device.device_kind for device in backend.devices()]
    quota, free = memory.cores_in_cgroups(), backend.free_bytes()
    limit = min(memory.free_in_cgroups(), memory.free_under_ulimit())
    python = platform.python_version()
    return {
        "Versions": f"sattjax {__version__}, jax {jax.__version__}, Python {python}",
        "Devices": ", ".join(f"{kinds.count(kind)} x {kind}" for kind in dict.fromkeys(kinds)),
        **({"JAX says": " ".join(guesses)} if guesses else {}),
        "Device memory": "the host's" if free is None else f"{free / 1e9:.1f} GB free on each",
        "Cores": f"{threads.cores()}"
        + (f", under a quota of {quota:g}" if quota < math.inf else ""),
        "Host memory": f"{memory.available() / 1e9:.1f} GB free"
        + (f", and {limit / 1e9:.1f} GB under this job's limit" if limit < math.inf else ""),
        "Compiled code": _cache_place(),
    }


def _cache_place() -> str:
    if theirs := cache.jax_folder():
        return f"left to JAX's own cache, {theirs}"
    return str(cache.folder() or "not kept: the cache is off, or not private")


def _timed(result: Fit, draws: int, dtype: str) -> tuple[np.ndarray, list[float]]:
    times = []
    for _ in range(2):
        start = time.perf_counter()
        estimates = result.bootstrap(draws, dtype=dtype).estimates
        times.append(time.perf_counter() - start)
    return estimates, times


def _line(run: dict[str, Any], reference: dict[str, Any]) -> str:
    (first, warm), name = run["seconds"], f"{run['where']}, {run['dtype']}"
    line = f"  {name:<28}{first:7.2f}{warm:7.2f}"
    if run is reference:
        return line
    speed, verdict = reference["seconds"][1] / warm, "agrees" if run["agrees"] else "DIFFERS"
    which = "largest" if run["dtype"] == "float64" else "median"
    difference = f"{which} difference {run['gap']:.0e} standard errors"
    return f"{line}   {speed:.2f} times as fast; {verdict}: {difference}"
