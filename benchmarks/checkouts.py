"""The pairs bootstrap of this checkout beside that of others, and whether the draws are the same.

    python benchmarks/checkouts.py PATH ... [--data turkey ...] [--method matching] [--rounds 7]

Each checkout has a process of its own, and they take turns, so that a drifting machine slows them
alike. Times are the best of the rounds. SATTJAX_DATA names the folder of the real files.
"""

import argparse
import contextlib
import json
import os
import subprocess
import sys
import time
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from speed import DATA, load

import sattjax as sj

from common import ROOT, describe_machine, show

#: The rows times the draws of one round, which takes about a quarter of a second.
_WORK = 1_500_000


def serve(method: str) -> None:
    """Run one bootstrap for each name of a data set that comes in."""
    warnings.simplefilter("ignore")
    fits = {}
    for line in sys.stdin:
        if (source := line.strip()) not in fits:
            data, x, z = load(source, 20_000, 4)
            options = {key: c for key, c in (("cluster", "g"), ("weights", "w")) if c in data}
            options |= {"repeats": 1} if method == "matching" else {}
            fits[source] = (
                len(data),
                sj.fit(data, "y", "q", x, score_covariates=z, method=method, **options),
            )
        n, fit = fits[source]
        starts = time.perf_counter(), time.process_time()
        draws = fit.bootstrap(_WORK // n, progress=False).estimates
        wall, cpu = time.perf_counter() - starts[0], time.process_time() - starts[1]
        print(json.dumps([wall, cpu, *draws / fit.std_error]), flush=True)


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
            found = np.array([[run(each, source) for each in servers] for _ in range(rounds + 1)])
            times, draws = found[1:, :, :2].min(axis=0), found[0, :, 2:]
            for path, theirs, their_draws in list(zip(paths, times, draws, strict=True))[1:]:
                ratios = (f"{ratio:.2f}" for ratio in theirs / times[0])
                yield [source, path.name, *ratios, f"{abs(their_draws - draws[0]).max():.0e}"]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("paths", nargs="*", type=Path)
    parser.add_argument("--data", nargs="+", choices=DATA, default=DATA)
    parser.add_argument("--method", default="matching")
    parser.add_argument("--rounds", type=int, default=7)
    parser.add_argument("--serve", action="store_true", help=argparse.SUPPRESS)
    options = parser.parse_args()
    if options.serve:
        serve(options.method)
    else:
        describe_machine()
        paths = [ROOT, *(path.resolve() for path in options.paths)]
        show(
            f"Their time over ours, for {options.method}",
            ["data", "checkout", "by the clock", "in CPU time", "largest gap in draws, in errors"],
            compare(paths, options.data, options.method, options.rounds),
        )
