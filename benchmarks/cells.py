"""Fits to cell means, beside the fits to the rows that they are the means of.

    python benchmarks/cells.py [--methods METHOD ...] [--samples N]

The data are cohorts.csv, if SATTJAX_DATA names its folder; the two lists of tables with no effect,
each cut to 24 scores; and a simulated curve with no effect, on 31 whole scores.
"""

import argparse
import os
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from no_effect import cases

import sattjax as sj

from common import show

#: How the means are given to ``fit``.
WAYS = {
    "counts and sd": {"counts": "n", "sd": "sd"},
    "counts": {"counts": "n"},
    "weights": {"weights": "n"},
}


def coarsened(data: pd.DataFrame, scores: int = 24) -> pd.DataFrame:
    """The rows, each with the mean score of its bin. The bins are of about equal size."""
    share = data["q"].rank(method="min") / (len(data) + 1)
    bins = [data["q"] >= 0, np.floor(scores * share)]
    return data.assign(q=data["q"].groupby(bins).transform("mean"))


def curves(samples: int) -> Iterator[pd.DataFrame]:
    """Samples of 30,000 rows."""
    for generator in map(np.random.default_rng, range(samples)):
        q = generator.integers(-12, 19, 30_000)
        yield pd.DataFrame({"q": q, "y": 0.035 * q - 0.001 * q**2 + generator.normal(size=len(q))})


def compare(data: pd.DataFrame, method: str) -> Iterator[tuple[str, bool, float, float]]:
    """For each way: whether it holds zero, its gap from the rows' estimate, and its width."""
    cells = data.groupby("q")["y"].agg(y="mean", sd="std", n="size").reset_index()
    rows = sj.fit(data, "y", "q", method=method)
    for way, options in {"rows": None, **WAYS}.items():
        try:
            fit = rows if options is None else sj.fit(cells, "y", "q", method=method, **options)
        except sj.DataError:  # There are too few cells.
            continue
        low, high = fit.confint()
        gap = abs(fit.estimate - rows.estimate) / rows.std_error
        yield way, low <= 0 <= high, gap, (high - low) / np.ptp(rows.confint())


def report(title: str, tables: list[pd.DataFrame], methods: list[str]) -> None:
    """One line for each method and way. Gaps are in the rows' standard errors."""
    found = pd.DataFrame(
        [
            (method, *each)
            for method in methods
            for data in tables
            for each in compare(data, method)
        ],
        columns=["method", "way", "holds", "gap", "width"],
    )
    lines = (
        [
            *names,
            len(each),
            f"{each['holds'].mean():.1%}",
            f"{each['gap'].max():.3f}",
            *(f"{width:.3f}" for width in each["width"].quantile([0, 0.5, 1])),
        ]
        for names, each in found.groupby(["method", "way"], sort=False)
    )
    widths = [f"{which} width over the rows'" for which in ("least", "median", "most")]
    show(title, ["method", "given", "fits", "holds zero", "largest gap", *widths], lines)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--methods", nargs="+", default=["adaptive", "anchored"])
    parser.add_argument("--samples", type=int, default=100)
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if (path := Path(os.environ.get("SATTJAX_DATA", "")) / "cohorts.csv").exists():
        cohorts = pd.read_csv(path)
        cohorts = cohorts.assign(y=np.log(cohorts["earnings"]), q=cohorts["yearat14"] - 1947)
        report("cohorts.csv, whose effect need not be zero", [cohorts], options.methods)
    for name in ("no-effect-studies.csv", "more-studies.csv"):
        tables = [coarsened(data) for data, _ in cases(Path(__file__).with_name(name))]
        report(name, tables, options.methods)
    report("A simulated curve", list(curves(options.samples)), options.methods)
