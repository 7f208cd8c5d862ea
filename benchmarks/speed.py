"""Time and memory beside NumPy, plain JAX, numba and rdrobust.

    python benchmarks/speed.py [--rows N ...] [--covariates D ...] [--python OTHER ...]
    python benchmarks/speed.py --data turkey probation clustered weighted

Each contender has a process of its own, so its first run is cold and its memory is its
own. The processes then take turns, so that a drifting machine slows them alike.
JAX uses whatever devices it finds. The real files are read from the folder SATTJAX_DATA names.
"""

import argparse
import importlib.util
import itertools
import json
import os
import resource
import statistics
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil

import sattjax as sj

from common import CORES, describe_machine, show

sys.path.insert(0, str(Path(__file__).parent.parent / "examples"))
from paper_data import STUDIES

BOOTSTRAPS = ["numpy", "numpy x2", "obvious jax", "numba", "pairs", "smooth", "wild"]
FITS = ["rdrobust", "fit"]
OURS = ("pairs", "smooth", "wild", "fit")
DATA = ["paper", "turkey", "probation", "clustered", "weighted"]


def make_data(n: int, d: int) -> tuple[pd.DataFrame, list[str], list[str]]:
    """The paper's design, with noise added to make d covariates."""
    data, rng = sj.simulate(n), np.random.default_rng(1)
    for j in range(5, d + 1):
        data[f"x{j}"] = rng.standard_normal(n)
    z = [f"x{j}" for j in range(1, d + 1)]
    return data, [name for name in z if name != "x4"], z


def load(source: str, n: int, d: int) -> tuple[pd.DataFrame, list[str], list[str]]:
    """A frame with y and q, and with g or w if it has clusters or weights."""
    if source in STUDIES:
        data = pd.read_csv(Path(os.environ["SATTJAX_DATA"], f"{source}.csv"))
        y = data["nextGPA"] if source == "probation" else data["Y"] - data["hischshr1520m"]
        names = STUDIES[source].covariates.split(" + ")
        return data[names].assign(y=y, q=data["X"]).dropna(), names, names
    data, x, z = make_data(n, d)
    rng = np.random.default_rng(2)
    if source == "clustered":
        sizes = rng.uniform(1, 3, n // 50)
        data["g"] = rng.choice(len(sizes), n, p=sizes / sizes.sum())
    if source == "weighted":
        data["w"] = rng.uniform(0.5, 2, n)
    return data, x, z


def set_up(name: str, source: str, n: int, d: int) -> tuple[Callable[[], Any], int]:
    """A function to time, and how many draws it makes."""
    data, x, z = load(source, n, d)
    if name == "rdrobust":
        from rdrobust import rdrobust

        return lambda: rdrobust(data["y"], data["q"], covs=data[z]).coef.iloc[0, 0], 1
    if name == "fit":
        return lambda: sj.fit(data, "y", "q", z).estimate, 1
    draws = 2 * CORES * max(1, 2_000_000 // len(data) // len(z))
    if name in OURS:  # The fit is set-up, so the cold time is the bootstrap's own.
        options = {key: c for key, c in (("cluster", "g"), ("weights", "w")) if c in data}
        options |= {"method": name} if name == "smooth" else {"repeats": 1}
        fit = sj.fit(data, "y", "q", x, score_covariates=z, **options)
        draws *= 200 if name == "wild" else 8
        kind = "wild" if name == "wild" else "pairs"
        return lambda: fit.bootstrap(draws, kind, progress=False).estimates, draws
    if name == "numba":
        from numba_peer import numba_loop as make

        draws *= 8
    else:
        import peers

        makers = [peers.numpy_loop, peers.numpy_two_processes, peers.obvious_jax]
        make = makers[BOOTSTRAPS.index(name)]
    columns = [data[columns].to_numpy(float) for columns in ("y", x, z, "q")]
    if name == "numpy" and "g" in data:
        run = peers.numpy_loop(*columns, clusters=data["g"].to_numpy())
    else:
        run = make(*columns)
    return lambda: run(draws), draws


def peak_bytes() -> int:
    """This process's peak, plus what its children hold."""
    status = Path("/proc/self/status")
    if status.exists():  # On Linux, getrusage would report the parent's peak if that was higher.
        own = 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    else:
        own = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return own + sum(child.memory_info().rss for child in psutil.Process().children())


def serve(name: str, source: str, n: int, d: int) -> None:
    """Run once for each line of input."""
    run, draws = set_up(name, source, n, d)
    for _ in sys.stdin:
        start = time.perf_counter()
        mean = float(np.mean(run()))
        report = {"seconds": time.perf_counter() - start, "draws": draws, "mean": mean}
        print(json.dumps({**report, "peak": peak_bytes()}), flush=True)


def race(names: list[str], case: list[str], rounds: int) -> dict[str, list[dict[str, float]]]:
    """Every contender's reports: one cold, and then the warm ones."""
    # Several JAX processes must be able to share one GPU.
    environment = {
        **os.environ,
        "XLA_PYTHON_CLIENT_PREALLOCATE": "false",
        "PYTHONWARNINGS": "ignore",
        "SATTJAX_CACHE": "off",
    }
    names = [m for m in names if m not in ("numba", "rdrobust") or importlib.util.find_spec(m)]
    workers: dict[str, Any] = {}
    reports: dict[str, list[dict[str, float]]] = {name: [] for name in names}
    for name in names * (1 + rounds):
        if name not in workers:
            workers[name] = subprocess.Popen(
                [sys.executable, __file__, "--serve", name, *case],
                stdin=subprocess.PIPE, stdout=subprocess.PIPE, text=True, env=environment,
            )  # fmt: skip
        print(file=workers[name].stdin, flush=True)
        line = next(line for line in workers[name].stdout if line.startswith("{"))
        reports[name].append(json.loads(line))
    for worker in workers.values():
        worker.communicate()
    return reports


def table(names: list[str], options: argparse.Namespace) -> Iterator[list[object]]:
    """Rows for each size, with speed relative to the first contender."""
    for source in options.data:
        real = source in STUDIES
        for n, d in [(0, 0)] if real else itertools.product(options.rows, options.covariates):
            # Only the plain NumPy loop has been taught lost rank and clusters.
            able = [k for k in names if source == "paper" or k in ("numpy", "rdrobust", *OURS)]
            case = [f"--data={source}", f"--rows={n}", f"--covariates={d}"]
            reports = race(able, case, options.rounds)
            each = {k: [r["seconds"] / r["draws"] for r in runs[1:]] for k, runs in reports.items()}
            for name, runs in reports.items():
                ratios = np.array(next(iter(each.values()))) / each[name]
                warm = float(f"{1e3 * statistics.median(each[name]):.3g}")
                yield [
                    source, *(("", "") if real else (f"{n:,}", d)),
                    f"**{name}**" if name in OURS else name, runs[0]["draws"],
                    f"{runs[0]['seconds']:.1f}", f"{warm:g}", f"{np.median(ratios):.2f}",
                    f"{runs[-1]['peak'] / 1e9:.2f}", f"{runs[0]['mean']:.2f}",
                ]  # fmt: skip


def main() -> None:
    """Run here, and then under any other interpreters named."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, nargs="+", default=[12_000, 100_000, 1_000_000])
    parser.add_argument("--covariates", type=int, nargs="+", default=[4, 20])
    parser.add_argument("--data", nargs="+", default=["paper"], choices=DATA)
    parser.add_argument("--rounds", type=int, default=3, help="warm runs of each contender")
    parser.add_argument("--only", nargs="+", default=BOOTSTRAPS + FITS, choices=BOOTSTRAPS + FITS)
    parser.add_argument("--python", nargs="+", default=[], help="other environments' interpreters")
    parser.add_argument("--serve", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        return serve(options.serve, options.data[0], options.rows[0], options.covariates[0])
    os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"] = "false"
    describe_machine()
    header = [
        "data",
        "rows",
        "covariates",
        "contender",
        "draws",
        "cold s",
        "warm ms each",
        "speed",
        "peak GB",
        "mean",
    ]
    for title, names in (("The bootstrap", BOOTSTRAPS), ("The fit with its error", FITS)):
        if names := [name for name in names if name in options.only]:
            show(title, header, table(names, options))
    for python in options.python:
        same = [
            "--data",
            *options.data,
            "--rows",
            *options.rows,
            "--covariates",
            *options.covariates,
            "--only",
            *options.only,
        ]
        subprocess.run(
            [python, __file__, *map(str, same), "--rounds", str(options.rounds)], check=True
        )


if __name__ == "__main__":
    main()
