"""What the benchmarks share: the machine's description, data, tables and Monte-Carlo loops."""

import contextlib
import functools
import multiprocessing
import os
import platform
import subprocess
import tempfile
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path
from typing import Any, TypeVar

import numpy as np
import pandas as pd

import sattjax as sj

T = TypeVar("T")
Z = ["x1", "x2", "x3", "x4"]
ROOT = Path(__file__).resolve().parent.parent
OUTPUT = Path(__file__).parent / "output"
CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def describe_machine() -> None:
    """Print what a figure was measured on."""
    import jax

    print(
        f"Python {platform.python_version()}, jax {version('jax')}, {CORES} cores, "
        f"{jax.device_count()} x {jax.devices()[0].device_kind}\n"
    )


def show(title: str, header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print a Markdown table, a row at a time."""
    print(f"### {title}\n\n| {' | '.join(header)} |\n|{'---|' * len(header)}", flush=True)
    for row in rows:
        print(f"| {' | '.join(map(str, row))} |", flush=True)
    print()


def fit_design(data: pd.DataFrame, **options: Any) -> sj.Fit:
    """Fit a frame from ``simulate`` with its design's own covariates."""
    return sj.fit(data, "y", "q", data.attrs["covariates"], score_covariates=Z, **options)


def cuts(score: pd.Series) -> Iterator[tuple[str, pd.Series]]:
    """Four rules that treat the rows at or above zero: the top or bottom half or quarter."""
    for end, signed in (("top", score), ("bottom", -score)):
        for part, share in (("half", 0.5), ("quarter", 0.75)):
            below = signed[signed < signed.max()]
            last = min(np.quantile(signed, share, method="lower"), below.max())
            yield f"{end} {part}", signed - (last + signed[signed > last].min()) / 2


def replicate(function: Callable[[int], T], count: int) -> list[T]:
    """``function(seed)`` for each seed, on every core."""
    first = function(0)  # Compiles.
    with ThreadPoolExecutor(CORES) as pool:
        return [first, *pool.map(function, range(1, count))]


@functools.cache
def _processes() -> ProcessPoolExecutor:
    context = multiprocessing.get_context("spawn")
    return ProcessPoolExecutor(CORES, context, warnings.simplefilter, ("ignore",))


def in_processes(function: Callable[[int], T], count: int) -> list[T]:
    """The same in a process for each core, which suits ``fit``: it holds Python's lock."""
    return list(_processes().map(function, range(count), chunksize=5))


@contextlib.contextmanager
def release(commit: str) -> Iterator[Path]:
    """A folder that holds the package as it was at this commit."""
    with tempfile.TemporaryDirectory() as folder:
        archive = subprocess.check_output(["git", "archive", commit, "sattjax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", folder], input=archive, check=True)
        yield Path(folder)
