"""The waits of a notebook, beside rdrobust's call on the same data with the same covariates.

    python benchmarks/latency.py [sizes] [memory] [probation] [decisions] [process] [compiling]
                                 [--rounds 5] [--release COMMIT]

SATTJAX_DATA must name the folder with probation.csv. Contenders take turns, and a figure is the
median over rounds. With --release, that commit of this repository is timed too, where it can be.
"""

import argparse
import contextlib
import importlib.util
import json
import os
import subprocess
import sys
import time
from pathlib import Path

import pandas as pd

from common import ROOT, describe_machine, release, show

START = """
import json, sys, time, warnings
warnings.simplefilter("ignore")
times = {}
def timed(name, call):
    start = time.perf_counter()
    result = call()
    times.setdefault(name, []).append(time.perf_counter() - start)
    return result
"""
SIZES = """
import sattjax as sj
from rdrobust import rdrobust
data, names = sj.simulate(int(sys.argv[2])), ["x1", "x2", "x3", "x4"]
calls = {
    "rdrobust": lambda: rdrobust(data["y"], data["q"], covs=data[names]),
    "default": lambda: sj.fit(data, "y", "q", names),
}
n_methods = 1 + hasattr(sj, "plot_data") + hasattr(sj.Fit, "at_cutoff")
for method in ["robust", "adaptive", "anchored"][:n_methods]:
    calls[method] = lambda method=method: sj.fit(data, "y", "q", names, method=method).summary()
for _ in range(3 + 30_000 // len(data)):
    for name, call in calls.items():
        timed(name, call)
times = {name: seconds[1:] for name, seconds in times.items()}
"""
MEMORY = """
import tracemalloc, sattjax as sj
data, names = sj.simulate(int(sys.argv[2])), ["x1", "x2", "x3", "x4"]
for method in ["anchored", "adaptive", "anchored"]:
    tracemalloc.start()
    sj.fit(data, "y", "q", names, method=method).summary()
    times[method] = [tracemalloc.get_traced_memory()[1]]
    tracemalloc.stop()
"""
PROBATION = """
import pandas as pd
names = "hsgrade_pct totcredits_year1 loc_campus1 loc_campus2 male bpl_north_america".split()
names += ["age_at_entry", "english"]
data = pd.read_csv(sys.argv[1])
def theirs():
    from rdrobust import rdrobust
    rows = data.dropna(subset=["nextGPA", *names])
    return rdrobust(rows["nextGPA"], rows["X"], covs=rows[names])
def ours(**options):
    import sattjax as sj
    return sj.fit(data, "nextGPA", "X", names, treated=">", **options)
"""
QUESTIONS = """
import matplotlib.pyplot as plt, sattjax as sj
for count in (8, 7, 6, 5):
    timed("rdrobust", theirs)
    if hasattr(sj.Fit, "at_cutoff"):
        timed("An anchored fit with its summary", lambda: ours(method="anchored").summary())
    fit = timed("The default fit", ours)
    timed("`effect_by`", lambda: fit.effect_by("male"))
    timed("`plot_cutoffs`", fit.plot_cutoffs)
    timed("A network with another number of features", lambda: fit.ite(features=names[:count]))
    plt.close()
times = {name: seconds[1:] for name, seconds in times.items()}
"""
DECISIONS = """
import sattjax as sj
data, names = sj.simulate(100_000), ["x1", "x2", "x3", "x4"]
data["high"] = data["x1"] > 0
for _ in range(4):
    fit = timed("fit", lambda: sj.fit(data, "y", "q", names, method=sys.argv[2]))
    timed("`effect_by(versus=)`", lambda: fit.effect_by("high", versus=False))
    timed("`effect_by(joint=True)`", lambda: fit.effect_by("high", joint=True))
    timed("`effect_on`", lambda: fit.effect_on(["x1", "x2"]))
    timed("`best_cutoff`", lambda: fit.best_cutoff(1.0))
times = {name: seconds[1:] for name, seconds in times.items()}
"""
COMPILING = """
import jax, sattjax as sj
from sattjax import core
jax.config.update("jax_enable_x64", True)
data = sj.simulate(3000)
y, z, q = data["y"].values, data[["x1", "x2", "x3", "x4"]].values, data["q"].values
def run(y, x, z, q):
    if sys.argv[2] == "robust":
        return core.robust_att(y, x, z, q)
    return core.estimate_att(jax.random.key(0), y, x, z, q, method=sys.argv[2])
functions = {"jit": run, "grad": jax.grad(lambda *data: run(*data).estimate, range(4))}
for name, function in functions.items():
    jax.clear_caches()
    timed(name, lambda: jax.block_until_ready(jax.jit(function)(y, z[:, :3], z, q)))
"""


def run(code: str, package: Path, *arguments: object) -> pd.Series:
    """The median seconds of each timed call in a new process, and the seconds of the whole."""
    data = Path(os.environ["SATTJAX_DATA"], "probation.csv").resolve()
    command = [sys.executable, "-c", f"{START}{code}\nprint(json.dumps(times))", data, *arguments]
    settings = {"SATTJAX_CACHE": "off", "MPLBACKEND": "agg", "PYTHONPATH": str(package)}
    start = time.perf_counter()
    output = subprocess.check_output(
        list(map(str, command)), cwd=package, env=os.environ | settings
    )
    times = {"process": time.perf_counter() - start, **json.loads(output.splitlines()[-1])}
    return pd.Series({name: pd.Series(seconds).median() for name, seconds in times.items()})


def sizes(packages: dict[str, Path], _: int) -> None:
    """Warm fits of the paper's design."""
    for n in (3000, 12_000, 100_000, 1_000_000):
        found = {name: run(SIZES, path, n).drop("process") for name, path in packages.items()}
        rows = (
            [name, call, f"{seconds:.3f}", f"{seconds / times['rdrobust']:.2f}"]
            for name, times in found.items()
            for call, seconds in times.items()
        )
        show(f"{n:,} rows", ["", "call", "seconds", "over rdrobust's"], rows)


def memory(_: dict[str, Path], __: int) -> None:
    """The peak of what a warm fit and its summary allocate."""
    found = {n: run(MEMORY, ROOT, n) for n in (3000, 12_000, 100_000, 1_000_000)}
    rows = (
        [f"{n:,}", f"{peaks['anchored'] / 1e6:.1f}", f"{peaks['anchored'] / peaks['adaptive']:.2f}"]
        for n, peaks in found.items()
    )
    show("An anchored fit's memory", ["rows", "MB", "over an adaptive fit's"], rows)


def probation(packages: dict[str, Path], _: int) -> None:
    """A fit and the questions after it, with the disk cache off."""
    for name, path in packages.items():
        times = run(PROBATION + QUESTIONS, path).drop("process")
        rows = ([call, f"{s:.2f}", f"{s / times['rdrobust']:.1f}"] for call, s in times.items())
        show(f"The probation data, {name}", ["call", "seconds", "over rdrobust's"], rows)


def decisions(_: dict[str, Path], __: int) -> None:
    """The questions behind a decision on 100,000 rows, beside the fit's own time."""
    methods = ["anchored", "adaptive", "matching"]
    times = pd.DataFrame({method: run(DECISIONS, ROOT, method) for method in methods})
    ratios = (times / times.loc["fit"]).drop(["process", "fit"])
    rows = ([call, *(f"{ratio:.1f}" for ratio in row)] for call, row in ratios.iterrows())
    show("Time over that of the fit", ["call", *methods], rows)


def process(_: dict[str, Path], rounds: int) -> None:
    """A new process that reads the probation data, fits and prints."""
    jobs = {
        "rdrobust": "print(theirs())",
        "anchored": "print(ours(method='anchored').summary())",
        "default": "print(ours().summary())",
    }
    times = pd.DataFrame(
        {name: run(PROBATION + code, ROOT)["process"] for name, code in jobs.items()}
        for _ in range(rounds)
    )
    rows = (
        [name, f"{times[name].median():.1f}", f"{(times[name] / times['rdrobust']).median():.2f}"]
        for name in jobs
    )
    show("A new process", ["", "seconds", "over rdrobust's"], rows)


def compiling(packages: dict[str, Path], _: int) -> None:
    """The core's first call on 3,000 rows."""
    rows = (
        [method, name, *(f"{s:.1f}" for s in run(COMPILING, path, method)[["jit", "grad"]])]
        for method in ("matching", "smooth", "robust")
        for name, path in packages.items()
    )
    show("The core's first call, in seconds", ["method", "", "jit", "jit of grad"], rows)


def main() -> None:
    """Run the chosen parts."""
    parts = {
        part.__name__: part for part in (sizes, memory, probation, decisions, process, compiling)
    }
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--release")
    options = parser.parse_args()
    if not importlib.util.find_spec("numba"):
        parser.error("Install numba: without it rdrobust is fifty times slower on tied scores.")
    describe_machine()
    with contextlib.ExitStack() as stack:
        packages = {"sattjax": ROOT}
        if options.release:
            packages[options.release] = stack.enter_context(release(options.release))
        for name in options.parts:
            parts[name](packages, options.rounds)


if __name__ == "__main__":
    main()
