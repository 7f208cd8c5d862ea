"""Ten million rows, fixed effects, training, memory over draws, and the error of float32.

python benchmarks/scale.py [rows] [memory] [levels] [training] [draws] [float32]
"""

import itertools
import json
import statistics
import subprocess
import sys
import tracemalloc
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

import sattjax as sj

from common import describe_machine, fit_design, show

MEASURE = """
import json, sys, time, sattjax as sj
from speed import peak_bytes
from common import fit_design
data, times = sj.simulate(int(sys.argv[1])), []
for _ in range(2 if len(data) > 10**6 else 4):
    start = time.perf_counter()
    fit_design(data, method=sys.argv[2]).summary()
    times.append(time.perf_counter() - start)
print(json.dumps([times, peak_bytes()]))
"""
LEVELS = """
import json, sys, time, warnings
from speed import peak_bytes
from common import fit_design
from intervals import with_levels
warnings.simplefilter("ignore")
n, rounds = int(sys.argv[1]), int(sys.argv[2])
data, times = with_levels(n, json.loads(sys.argv[3])), []
for absorb in [None, [name for name in "ab" if name in data]] * (1 + rounds):
    start = time.perf_counter()
    fit_design(data, absorb=absorb, method=sys.argv[4])
    times.append(time.perf_counter() - start)
print(json.dumps([times[2::2], times[3::2], peak_bytes()]))
"""
TRAIN = """
import json, sys, time, warnings, sattjax as sj
from speed import peak_bytes
from common import fit_design
warnings.simplefilter("ignore")
data = sj.simulate(10**6)
fit, rows, found = fit_design(data), data[data["q"] >= 0], []
def timed(call):
    start, result = time.perf_counter(), call()
    found.append(time.perf_counter() - start)
    return result
model = timed(lambda: fit.ite(sys.argv[1]))
peak = peak_bytes()
timed(lambda: model.effect_interval(rows[:1000]))
timed(model.validate)
error = ((model.effect(rows) - rows["effect"]) ** 2).mean()
print(json.dumps([found, peak, peak_bytes(), error]))
"""
DRAW = """
import json, sattjax as sj
from speed import peak_bytes
from common import fit_design
fit = fit_design(sj.simulate(12_000))
print(json.dumps([[len(fit.bootstrap(b).estimates), peak_bytes()] for b in (200, 2000, 20_000)]))
"""


def python(code: str, *args: object) -> str:
    """The output of a new process."""
    command = [sys.executable, "-c", code, *map(str, args)]
    done = subprocess.run(
        command, cwd=Path(__file__).parent, stdout=subprocess.PIPE, text=True, check=True
    )
    return done.stdout


def rows() -> None:
    """How time and memory grow from one million rows to ten."""
    for method in ("adaptive", "robust", "matching"):
        _rows(method)


def memory() -> None:
    """The most that an anchored fit with its summary allocates, beside an adaptive one."""

    def peak(data: pd.DataFrame, method: str) -> int:
        tracemalloc.start()
        fit_design(data, method=method).summary()
        most = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return most

    def table() -> Iterator[list[str]]:
        for n in (3000, 3000, 12_000, 100_000, 1_000_000):
            ours, adaptive = (peak(sj.simulate(n), m) for m in ("anchored", "adaptive"))
            yield [f"{n:,}", f"{ours / 1e6:.0f}", f"{ours / adaptive:.2f}"]

    # The first fit of each also imports what it needs.
    show("An anchored fit", ["rows", "MB", "over adaptive's"], itertools.islice(table(), 1, None))


def _rows(method: str) -> None:
    found = {n: json.loads(python(MEASURE, n, method)) for n in (10**6, 10**7)}
    warm = {n: statistics.mean(times[1:]) for n, (times, _) in found.items()}
    table = [
        [
            f"{n:,}",
            f"{times[0]:.1f}",
            f"{warm[n]:.1f}",
            f"{warm[n] / warm[10**6]:.1f}",
            f"{peak / 1e9:.2f}",
        ]
        for n, (times, peak) in found.items()
    ]
    show(
        f"A fit with its summary, {method}",
        ["rows", "cold s", "warm s", "ratio", "peak GB, with the frame"],
        table,
    )


def levels() -> None:
    """The fit with fixed effects, beside a warm one without."""

    def table() -> Iterator[list[object]]:
        for n, rounds, sizes, method in (
            (200_000, 5, [5000], "matching"),
            (200_000, 5, [5000], "smooth"),
            (200_000, 5, [5000, 50], "matching"),
            (10**6, 1, [100_000], "matching"),
        ):
            plain, absorbed, peak = json.loads(python(LEVELS, n, rounds, sizes, method))
            figures = *np.median([plain, absorbed, np.divide(absorbed, plain)], axis=1), peak / 1e9
            counts = " and ".join(f"{size:,}" for size in sizes)
            yield [f"{n:,}", counts, method, *(f"{figure:.2f}" for figure in figures)]

    header = ["rows", "levels", "method", "without, s", "with, s", "ratio", "peak GB"]
    show("Fixed effects", header, table())


def training() -> None:
    """Individual effects on a million rows, of which half are treated."""

    def table() -> Iterator[list[str]]:
        for learner in ("mlp", "spline"):
            seconds, *peaks, error = json.loads(python(TRAIN, learner))
            times, sizes = (f"{s:.0f}" for s in seconds), (f"{p / 1e9:.2f}" for p in peaks)
            yield [learner, *times, *sizes, f"{error:.5f}"]

    header = ["learner", "training, s", "intervals, s", "validation, s", "GB after training"]
    show("Training on 1,000,000 rows", [*header, "GB after all", "MSE"], table())


def draws() -> None:
    """Peak memory after few draws and after many, in one process: compiling varies between two."""
    table = ([f"{b:,}", f"{peak / 1e9:.2f}"] for b, peak in json.loads(python(DRAW)))
    show("The pairs bootstrap at 12,000 rows", ["draws", "peak GB"], table)


def float32() -> None:
    """The difference between the same draws in the two precisions, in standard errors."""

    def table() -> Iterator[list[str]]:
        for n, count in ((12_000, 1000), (1_000_000, 40)):
            fits = {m: fit_design(sj.simulate(n), method=m) for m in ("matching", "adaptive")}
            for (method, fit), kind in itertools.product(fits.items(), ("pairs", "wild")):
                exact, rough = (fit.bootstrap(count, kind, dtype=t) for t in ("float64", "float32"))
                apart = np.abs(rough.estimates - exact.estimates) / exact.std_error
                figures = np.median(apart), apart.max(), abs(rough.std_error / exact.std_error - 1)
                yield [f"{n:,}", method, kind, *(f"{figure:.0e}" for figure in figures)]

    show(
        "float32 against float64",
        ["rows", "method", "kind", "median difference", "largest difference", "change in SE"],
        table(),
    )


if __name__ == "__main__":
    describe_machine()
    parts = {part.__name__: part for part in (rows, memory, levels, training, draws, float32)}
    for name in sys.argv[1:] or parts:
        parts[name]()
