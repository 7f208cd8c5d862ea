"""Ten outcomes in one call, beside one outcome.

    python benchmarks/outcomes.py [--rows N] [--rounds N]

The target is at most 3 times the time of one outcome at 100,000 rows, with each outcome equal to
its single fit to 1e-9. The two calls alternate, and each time is the median of the rounds. The exit
status is 1 if a target is missed.
"""

import argparse
import statistics
import sys
import time
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd

import sattjax as sj

from common import Z, describe_machine, show

OUTCOMES = [f"y{number}" for number in range(10)]
MOST_RATIO, MOST_DIFFERENCE = 3.0, 1e-9


def make_data(rows: int) -> pd.DataFrame:
    """The paper's design, with outcomes that differ in their noise and in how they drift."""
    data, rng = sj.simulate(rows), np.random.default_rng(1)
    for number, name in enumerate(OUTCOMES):
        data[name] = data["y"] + 0.02 * number * data["q"] ** 2 + rng.normal(size=rows)
    return data


def seconds(call: Callable[[], object]) -> float:
    """How long a call takes."""
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def figures(fit: sj.Fit) -> np.ndarray:
    """The estimate, its standard error and its interval, by the method and robust."""
    return np.array([[c.estimate, c.std_error, *c.confint()] for c in (fit, fit.robust())])


def measure(data: pd.DataFrame, method: str, rounds: int) -> tuple[float, float, float]:
    """The seconds for one outcome and for ten, and the largest difference from a single fit."""
    options = {"covariates": data.attrs["covariates"], "score_covariates": Z, "method": method}

    def one(outcome: str = OUTCOMES[0]) -> sj.Fit:
        return sj.fit(data, outcome, "q", **options)

    def ten() -> sj.Fits:
        return sj.fit(data, OUTCOMES, "q", **options)

    difference = max(np.abs(figures(fit) - figures(one(name))).max() for name, fit in ten().items())
    times = [(seconds(one), seconds(ten)) for _ in range(rounds)]
    single, several = map(statistics.median, zip(*times, strict=True))
    return single, several, difference


def main() -> None:
    """Print the table, and fail if a target is missed."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=100_000)
    parser.add_argument("--rounds", type=int, default=7)
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    describe_machine()
    data, rows, all_met = make_data(options.rows), [], True
    for method in ("matching", "robust", "adaptive"):
        single, several, difference = measure(data, method, options.rounds)
        met = several / single <= MOST_RATIO and difference <= MOST_DIFFERENCE
        times = f"{single:.3f} s", f"{several:.3f} s", f"{several / single:.2f}"
        rows.append((method, *times, f"{difference:.0e}", "met" if met else "missed"))
        all_met &= met
    header = ("Method", "One outcome", "Ten", "Ratio", "Largest difference", "Target")
    show(f"Several outcomes at {options.rows:,} rows", header, rows)
    sys.exit(not all_met)


if __name__ == "__main__":
    main()
