"""The cost of groups under estimand="ate", beside the ATT's.

    python benchmarks/groups.py [--rows N] [--rounds N] [--method NAME]

The target is at most 3 times the time and the memory of ``effect_by``, at 30 groups and at the
limit. The calls alternate, and each time is the median of the rounds. The memory is the peak of
what the call allocates. The exit status is 1 if a target is missed.
"""

import argparse
import statistics
import sys
import time
import tracemalloc
import warnings

import numpy as np

import sattjax as sj
from sattjax._limits import GROUPS

from common import describe_machine, fit_design, show

MOST_RATIO = 3.0


def seconds(fit: sj.Fit) -> float:
    """How long the table of groups takes."""
    start = time.perf_counter()
    fit.effect_by("group")
    return time.perf_counter() - start


def megabytes(fit: sj.Fit) -> float:
    """The most memory that it holds at once."""
    tracemalloc.start()
    fit.effect_by("group")
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 1e6


def main() -> None:
    """Print the table, and fail if a target is missed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=50, help="in each group")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--method", default="adaptive")
    parser.add_argument("--groups", type=int, nargs="+", default=[30, GROUPS])
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    describe_machine()
    rows, worst = [], 0.0
    for count in options.groups:
        data = sj.simulate(count * options.rows)
        data["group"] = np.arange(len(data)) % count
        fits = [fit_design(data, method=options.method, estimand=each) for each in ("att", "ate")]
        peaks = list(map(megabytes, fits))
        rounds = [list(map(seconds, fits)) for _ in range(options.rounds)]
        times = list(map(statistics.median, zip(*rounds, strict=True)))
        ratios = times[1] / times[0], peaks[1] / peaks[0]
        rows.append(
            (count, *(f"{each:.2f}" for each in (times[0], ratios[0], peaks[0], ratios[1])))
        )
        worst = max(worst, *ratios)
    header = ("Groups", "The ATT, s", "The ATE's ratio", "The ATT, MB", "The ATE's ratio")
    show(f"Groups of {options.rows} rows, by {options.method}", header, rows)
    sys.exit(worst > MOST_RATIO)


if __name__ == "__main__":
    main()
