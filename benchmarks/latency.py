"""The waits of a notebook, on the probation data, beside rdrobust and the first release.

    python benchmarks/latency.py [--rounds 5] [--release 39bfdf7]

SATTJAX_DATA must name the folder with probation.csv. Every job is a new process, and they take
turns. The release is taken from this repository's history.
"""

import argparse
import compileall
import importlib.util
import json
import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import pandas as pd

from common import describe_machine, show

ROOT = Path(__file__).resolve().parent.parent
START = """
import json, sys, time, warnings
warnings.simplefilter("ignore")
names = "hsgrade_pct totcredits_year1 loc_campus1 loc_campus2 male bpl_north_america".split()
names += ["age_at_entry", "english"]
times = {}
def timed(name, call):
    start = time.perf_counter()
    result = call()
    times[name] = time.perf_counter() - start
    return result
"""
RDROBUST = """
import pandas as pd
from rdrobust import rdrobust
data = pd.read_csv(sys.argv[1]).dropna(subset=["nextGPA", *names])
def fit(names=names):
    return rdrobust(data["nextGPA"], data["X"], covs=data[names])
print(fit())
"""
OURS = """
import pandas, sattjax as sj
data = timed("read", lambda: sj.read_table(sys.argv[1]))
sj.fit  # The imports, which count in the process but in none of its calls.
def fit(names=names, **options):
    return sj.fit(data, "nextGPA", "X", names, treated=">", **options)
first = timed("first fit", fit)
print(first.summary())
"""
FEWER = """
for k in (1, 2, 3):
    timed(f"{k} fewer", lambda: fit(names[:-k]))
"""
ELEVEN = """
timed("again", fit)
timed("one covariate fewer", lambda: fit(names[:-1]))
timed("smooth", lambda: fit(method="smooth"))
timed("trimmed", lambda: fit(trim=0.01))
timed("diagnostics", first.diagnostics)
timed("placebo", first.placebo)
timed("groups", lambda: first.effect_by("male"))
timed("500 draws", lambda: first.bootstrap(500))
timed("network, with intervals", lambda: first.ite().effect_interval(data[data["X"] > 0]))
"""


def run(code: str, package: Path, cache: Path) -> dict[str, float]:
    """Seconds for each timed call, and for the whole process."""
    data = Path(os.environ["SATTJAX_DATA"], "probation.csv").resolve()
    command = [sys.executable, "-c", f"{START}{code}\nprint(json.dumps(times))", str(data)]
    start = time.perf_counter()
    done = subprocess.run(
        command, cwd=package, env={**os.environ, "SATTJAX_CACHE": str(cache)},
        stdout=subprocess.PIPE, text=True, check=True,
    )  # fmt: skip
    return {"process": time.perf_counter() - start, **json.loads(done.stdout.splitlines()[-1])}


def one_round(release: Path) -> dict[tuple[str, str], float]:
    """Every job once. Those named full follow the same job with an empty cache."""
    with tempfile.TemporaryDirectory() as first, tempfile.TemporaryDirectory() as second:
        jobs = {
            "rdrobust": (RDROBUST, ROOT, first),
            "empty": (OURS, ROOT, first),
            "full": (OURS, ROOT, first),
            "rdrobust, fewer": (RDROBUST + FEWER, ROOT, first),
            "fewer": (OURS + FEWER, ROOT, first),
            "eleven, release": (OURS + ELEVEN, release, second),
            "eleven, empty": (OURS + ELEVEN, ROOT, second),
            "eleven, full": (OURS + ELEVEN, ROOT, second),
        }
        return {
            (name, call): seconds
            for name, (code, package, cache) in jobs.items()
            for call, seconds in run(code, package, Path(cache)).items()
        }


def main() -> None:
    """Print medians of the times, and of their ratios within a round."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=5)
    parser.add_argument("--release", default="39bfdf7")
    options = parser.parse_args()
    if not importlib.util.find_spec("numba"):
        parser.error("Install numba: without it rdrobust is fifty times slower on these data.")
    describe_machine()
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", options.release, "sattjax"], cwd=ROOT)
        subprocess.run(["tar", "-x", "-C", release], input=archive, check=True)
        for folder in (release, ROOT / "sattjax"):  # As pip does on installing.
            compileall.compile_dir(folder, quiet=1)
        times = pd.DataFrame([one_round(Path(release)) for _ in range(options.rounds)])
    times.columns = pd.MultiIndex.from_tuples(times.columns)
    eleven = {
        name: times[f"eleven, {name}"].drop(columns="process")
        for name in ("release", "empty", "full")
    }
    pairs = {
        f"A new process, {name} cache, beside rdrobust's": (
            times[name, "process"], times["rdrobust", "process"],
        )
        for name in ("empty", "full")
    }  # fmt: skip
    for call in ("1 fewer", "2 fewer", "3 fewer"):
        title = f"The next fit, {call}, beside rdrobust's warm call"
        pairs[title] = times["fewer", call], times["rdrobust, fewer", call]
    for name in ("empty", "full"):
        title = f"Eleven calls, {name} cache, beside {options.release}"
        pairs[title] = eleven[name].sum(axis=1), eleven["release"].sum(axis=1)
    rows = (
        [title, *(f"{part.median():.2f}" for part in (ours, theirs, ours / theirs))]
        for title, (ours, theirs) in pairs.items()
    )
    show("Seconds", ["", "sattjax", "other", "ratio"], rows)
    calls = pd.DataFrame({name: part.median() for name, part in eleven.items()}).round(2)
    show("Each of the eleven", ["call", *calls], calls.itertuples())


if __name__ == "__main__":
    main()
