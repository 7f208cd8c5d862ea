"""This checkout beside others: the pairs bootstrap and whether its draws agree, or other calls.

    python benchmarks/checkouts.py PATH ... [--data turkey ...] [--method matching] [--rounds 7]
    python benchmarks/checkouts.py PATH ... --calls [PATTERN]

Each checkout has a process of its own, and they take turns, so that a drifting machine slows them
alike. Times are the best of the rounds. SATTJAX_DATA names the folder of the real files.
"""

import argparse
import contextlib
import functools
import json
import os
import re
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from speed import DATA, load

import sattjax as sj

from common import ROOT, describe_machine, show

#: The rows times the draws of one round, which takes about a quarter of a second.
_WORK = 1_500_000


@functools.cache
def _fit(source: str, method: str, rows: int = 20_000) -> Callable[..., Any]:
    """A call that fits a data set."""
    data, x, z = load(source, rows, 4)
    options = {key: c for key, c in (("cluster", "g"), ("weights", "w")) if c in data}
    data = data.assign(high=data[x[0]] > data[x[0]].median(), level=np.arange(len(data)) % 500)
    data = data.assign(**{f"y{i}": data["y"] + i * data[x[0]] for i in range(10)})
    design = {"score": "q", "covariates": x, "score_covariates": z, "method": method}
    return functools.partial(sj.fit, data, outcome="y", **design, **options)


@functools.cache
def _draws(source: str, method: str) -> Callable[[], np.ndarray]:
    fit = _fit(source, method)(**({"repeats": 1} if method == "matching" else {}))
    count = _WORK // len(_fit(source, method).args[0])
    return lambda: fit.bootstrap(count, progress=False).estimates / fit.std_error


def _summary(method: str, rows: int) -> Callable[[], Any]:
    fit = _fit("paper", method, rows)
    return lambda: [fit().summary() for _ in range(1 + 30_000 // rows)]


def _question(method: str, name: str, *arguments: Any) -> Callable[[], Any]:
    plt.close("all")
    return functools.partial(getattr(_fit("probation", method)(), name), *arguments)


def _with(method: str, **options: Any) -> Callable[[], Any]:
    return functools.partial(_fit("paper", method, 100_000), **options)


_QUESTIONS = {
    "effect_by": ["high"],
    "effect_on": ["high"],
    "effect_by_score": [],
    "best_cutoff": [],
    "plot_cutoffs": [],
    "ite": [],
    "bootstrap": [1000, "wild"],
}
#: Each makes what it needs, and returns the call that is timed.
CALLS: dict[str, Callable[[], Callable[[], Any]]] = {}
for each in ("matching", "robust", "adaptive"):
    for n in (3000, 12_000, 100_000, 1_000_000):
        CALLS[f"{each}, a summary of {n:,} rows"] = functools.partial(_summary, each, n)
for each in ("matching", "adaptive"):
    for question, given in _QUESTIONS.items():
        CALLS[f"{each}, {question}"] = functools.partial(_question, each, question, *given)
    CALLS[f"{each}, absorb"] = functools.partial(_with, each, absorb="level")
    ten = [f"y{i}" for i in range(10)]
    CALLS[f"{each}, ten outcomes"] = functools.partial(_with, each, outcome=ten)


def serve(method: str) -> None:
    """Time one call, or one bootstrap of a data set, for each name that comes in."""
    warnings.simplefilter("ignore")
    plt.switch_backend("agg")
    for name in map(str.strip, sys.stdin):
        call = CALLS[name]() if name in CALLS else _draws(name, method)
        starts = time.perf_counter(), time.process_time()
        found = call()
        wall, cpu = time.perf_counter() - starts[0], time.process_time() - starts[1]
        print(json.dumps([wall, cpu, *([np.nan] if name in CALLS else found)]), flush=True)


def compare(paths: list[Path], sources: list[str], method: str, rounds: int) -> Iterator[list[str]]:
    """A row for each data set and other checkout. The first path is this one."""
    with contextlib.ExitStack() as stack:
        servers = [
            stack.enter_context(
                subprocess.Popen(
                    [sys.executable, __file__, "--serve", "--method", method],
                    env=os.environ | {"PYTHONPATH": str(path)},
                    stdin=subprocess.PIPE,
                    stdout=subprocess.PIPE,
                    text=True,
                )
            )
            for path in paths
        ]

        def run(server: subprocess.Popen, source: str) -> list[float]:
            print(source, file=server.stdin, flush=True)
            return json.loads(server.stdout.readline())

        for source in sources:
            # Each goes first in every other round.
            steps = [(-1) ** number for number in range(rounds + 1)]
            found = np.array([[run(each, source) for each in servers[::i]][::i] for i in steps])
            times, draws = found[1:, :, :2].min(axis=0), found[0, :, 2:]
            for path, theirs, their_draws in list(zip(paths, times, draws, strict=True))[1:]:
                ratios = (f"{ratio:.2f}" for ratio in theirs / times[0])
                gap = f"{abs(their_draws - draws[0]).max():.0e}"
                yield [source, path.name, *ratios, gap.replace("nan", "")]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path)
    parser.add_argument("--data", nargs="+", choices=DATA, default=DATA)
    parser.add_argument("--calls", nargs="?", const=".", help="a pattern that picks among CALLS")
    parser.add_argument("--method", default="matching")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        serve(options.method)
    else:
        describe_machine()
        paths = [ROOT, *(path.resolve() for path in options.paths)]
        calls = [name for name in CALLS if options.calls and re.search(options.calls, name)]
        show(
            "Their time over ours" + ("" if calls else f", for {options.method}"),
            ["data", "checkout", "by the clock", "in CPU time", "largest gap in draws, in errors"],
            compare(paths, calls or options.data, options.method, options.rounds),
        )
