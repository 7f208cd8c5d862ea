"""Questions about a few rows, with outcomes that are rare, mostly zero or skewed.

    python benchmarks/small_sets.py [--samples N] [--rows N ...] [--methods NAME ...]

The effect is the same for every row, and treating a row costs just that, so no cutoff gains.
The targets are that at most 8% of samples claim a gain or a difference between groups, and that
each interval or band covers at least 92%. The width is that of the small move, in the median.
"""

import argparse
import functools
import warnings

import numpy as np
import pandas as pd

import sattjax as sj

from common import describe_machine, in_processes, show

#: The effect on each kind of outcome.
EFFECTS = {
    "1% ones": 0.02,
    "99% ones": -0.02,
    "mostly zeros": 0.1,
    "log-normal": 0.5,
    "normal": 1,
    "rising rate": 0.02,
}


def draw(kind: str, rows: int, seed: int) -> pd.DataFrame:
    """A score that two covariates partly explain, and a group of 3% of the rows."""
    rng = np.random.default_rng(seed)
    a, b, luck, noise = rng.normal(size=(4, rows))
    q, chance = a + b / 2 + luck, rng.random(rows)
    treated = q >= 0
    y = {
        "1% ones": chance < 0.01 + 0.02 * treated,
        "99% ones": chance >= 0.01 + 0.02 * treated,
        "mostly zeros": (chance < 0.15) * (np.exp(noise) + treated * 0.1 / 0.15),
        "log-normal": np.exp(noise) + a / 2 + treated / 2,
        "rising rate": chance < 0.002 * np.exp(1.2 * a) + 0.02 * treated,
        "normal": noise + a / 2 + treated,
    }[kind]
    return pd.DataFrame({"a": a, "b": b, "q": q, "y": y * 1.0, "few": rng.random(rows) < 0.03})


def trial(kind: str, rows: int, method: str, seed: int) -> list[float]:
    """Whether each claim is false and each interval covers, and the small move's width."""
    data, effect = draw(kind, rows, seed), EFFECTS[kind]
    repeats = {"repeats": 10} if method == "matching" else {}
    fit = sj.fit(data, "y", "q", "a + b", method=method, seed=seed, **repeats)

    def covers(table: pd.DataFrame) -> bool:
        return bool(np.all((table["conf.low"] <= effect) & (effect <= table["conf.high"])))

    groups = fit.effect_by("few")
    move = fit.move_cutoff(np.sort(data["q"][data["q"] >= 0])[30])
    return [
        fit.best_cutoff(effect).gain > 0,
        groups["p.equal"][0] < 0.05,
        fit.effect_by("few", versus=False)["p.value"][0] < 0.05,
        covers(groups.tail(1)),
        covers(move.tidy()),
        covers(fit.effect_by_score(20, joint=True)),
        np.ptp(move.confint()),
    ]


def main() -> None:
    """Print a table for each method."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--samples", type=int, default=200)
    parser.add_argument("--rows", type=int, nargs="+", default=[1000, 10_000])
    parser.add_argument("--methods", nargs="+", default=["anchored", "adaptive", "matching"])
    options = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    describe_machine()

    def row(kind: str, rows: int, method: str) -> list[str]:
        found = np.array(
            in_processes(functools.partial(trial, kind, rows, method), options.samples)
        )
        rates = (f"{rate:.0%}" for rate in found[:, :-1].mean(axis=0))
        return [kind, f"{rows:,}", *rates, f"{np.median(found[:, -1]):.3g}"]

    header = ["Outcome", "Rows", "False gain", "False p.equal", "False difference"]
    header += ["Small group", "Move of 30 rows", "Band of 20 bins", "Width"]
    for method in options.methods:
        cases = (row(kind, rows, method) for kind in EFFECTS for rows in options.rows)
        show(f"Small sets by {method}, in {options.samples} samples", header, cases)


if __name__ == "__main__":
    main()
