"""The first fit in a process, ten million rows, memory over draws, and the error of float32.

    python benchmarks/scale.py [start] [rows] [draws] [float32]

The first fit is on the Turkey file if SATTJAX_DATA names its folder, and otherwise on
simulated data of the same shape.
"""

import compileall
import json
import os
import statistics
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

import sattjax as sj

from common import describe_machine, fit_design, show

TURKEY = """
import sys, pandas as pd, sattjax as sj
names = "vshr_islam1994 partycount lpop1994 merkezi merkezp subbuyuk buyuk"
names += " ageshr19 ageshr60 sexr shhs"
data = pd.read_csv(sys.argv[1] + "/turkey.csv")
sj.fit(data.assign(y=data.Y - data.hischshr1520m), "y", "X", names.split(), treated=">").confint()
"""
LOOK_ALIKE = """
from speed import make_data, sj
data, _, z = make_data(2629, 11)
sj.fit(data, "y", "q", z).confint()
"""
MEASURE = """
import json, sys, time, sattjax as sj
from speed import peak_bytes
from common import fit_design
data, times = sj.simulate(int(sys.argv[1])), []
for _ in range(2 if len(data) > 10**6 else 4):
    start = time.perf_counter()
    fit_design(data)
    times.append(time.perf_counter() - start)
print(json.dumps([times, peak_bytes()]))
"""
DRAW = """
import json, sattjax as sj
from speed import peak_bytes
from common import fit_design
fit = fit_design(sj.simulate(12_000))
print(json.dumps([[len(fit.bootstrap(b).estimates), peak_bytes()] for b in (200, 2000, 20_000)]))
"""


def python(code: str, *args: object) -> tuple[float, str]:
    """The wall time and the output of a new process."""
    start, command = time.perf_counter(), [sys.executable, "-c", code, *map(str, args)]
    done = subprocess.run(
        command, cwd=Path(__file__).parent, stdout=subprocess.PIPE, text=True, check=True
    )
    return time.perf_counter() - start, done.stdout


def start() -> None:
    """A first fit against the bare imports."""
    folder = os.environ.get("SATTJAX_DATA")
    job = (TURKEY, Path(folder).resolve()) if folder else (LOOK_ALIKE,)
    # As pip does on installing, and has done for jax and pandas.
    compileall.compile_dir(Path(sj.__file__).parent, quiet=1)
    pairs = [(python("import jax, pandas")[0], python(*job)[0]) for _ in range(11)]
    row = [
        *map(statistics.median, zip(*pairs, strict=True)),
        statistics.median(b / a for a, b in pairs),
    ]
    show(
        "A first fit in a new process",
        ["import jax, pandas (s)", "fit (s)", "ratio"],
        [np.round(row, 2)],
    )


def rows() -> None:
    """How time and memory grow from one million rows to ten."""
    found = {n: json.loads(python(MEASURE, n)[1]) for n in (10**6, 10**7)}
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
    show("The default fit", ["rows", "cold s", "warm s", "ratio", "peak GB, with the frame"], table)


def draws() -> None:
    """Peak memory after few draws and after many, in one process: compiling varies between two."""
    table = ([f"{b:,}", f"{peak / 1e9:.2f}"] for b, peak in json.loads(python(DRAW)[1]))
    show("The pairs bootstrap at 12,000 rows", ["draws", "peak GB"], table)


def float32() -> None:
    """The gap between the same draws in the two precisions, in standard errors."""

    def table() -> Iterator[list[str]]:
        for n, count in ((12_000, 1000), (1_000_000, 40)):
            fit = fit_design(sj.simulate(n))
            for kind in ("pairs", "wild"):
                exact, rough = (fit.bootstrap(count, kind, dtype=t) for t in ("float64", "float32"))
                gaps = np.abs(rough.estimates - exact.estimates) / exact.std_error
                figures = np.median(gaps), gaps.max(), abs(rough.std_error / exact.std_error - 1)
                yield [f"{n:,}", kind, *(f"{figure:.0e}" for figure in figures)]

    show(
        "float32 against float64",
        ["rows", "kind", "median gap", "largest gap", "change in SE"],
        table(),
    )


if __name__ == "__main__":
    describe_machine()
    parts = {part.__name__: part for part in (start, rows, draws, float32)}
    for name in sys.argv[1:] or parts:
        parts[name]()
