"""Coverage of the robust interval, of the other estimands, and with gaps and fixed effects.

    python benchmarks/intervals.py [robust] [gaps] [estimands] [fixed_effects] [--samples 600]

Matching averages 4 splits here, for time. The robust interval is the same for every method.
"""

import argparse
import functools
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from accuracy import EVERY, draw
from scipy.stats import norm

import sattjax as sj

from common import describe_machine, fit_design, in_processes, show

METHODS: list[dict[str, Any]] = [{"repeats": 4}, {"method": "smooth"}]


def covers(result: Any, truth: float) -> bool:
    """Whether the 95% interval holds the truth."""
    low, high = result.confint()
    return bool(low <= truth <= high)


def rates(function: Callable[[int], Sequence[float]], samples: int) -> list[str]:
    """The mean of each of a function's results over the seeds, as percentages."""
    return [f"{rate:.1%}" for rate in np.mean(in_processes(function, samples), axis=0)]


def _robust(design: str, n: int, seed: int) -> list[float]:
    data = draw(design, seed, n)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = fit_design(data, method="smooth", cluster="cluster" if "cluster" in data else None)
    allowed, truth = fit.robust(), data.attrs["att"]
    widths = [np.diff(result.confint())[0] for result in (allowed, fit)]
    warned = any(w.category is sj.ModelWarning for w in caught)
    return [covers(allowed, truth), warned, allowed.estimate - truth, *widths]


def robust(samples: int) -> None:
    """The robust interval and ModelWarning, on every design."""

    def row(design: str, n: int) -> list[str]:
        found = np.array(in_processes(functools.partial(_robust, design, n), samples))
        covered, warned, bias = found[:, :3].mean(axis=0)
        widths = (f"{width:.2f}" for width in np.median(found[:, 3:], axis=0))
        return [design, f"{n:,}", f"{covered:.1%}", f"{bias:+.2f}", *widths, f"{warned:.1%}"]

    sizes = [*((design, 3000) for design in EVERY), ("curved", 1000), ("curved", 500)]
    header = ["design", "n", "covers", "bias", "width", "smooth's width", "ModelWarning"]
    show(f"The robust interval, {samples:,} samples", header, (row(*size) for size in sizes))


def _gaps(case: str, seed: int) -> list[bool]:
    data, subset = sj.simulate(3000, "constant", seed), None
    if case == "donut":
        subset = "abs(q) > 0.3"
    else:
        lost = np.random.default_rng([seed, 6]).random(3000) < 0.7
        data.loc[lost & ((data["q"] >= 0) == (case == "treated")), "y"] = np.nan
    return [covers(fit_design(data, subset=subset, **method), 1) for method in METHODS]


def gaps(samples: int) -> None:
    """Outcomes missing at random in one arm, and a donut."""
    cases = {
        "70% of treated outcomes missing": "treated",
        "70% of control outcomes missing": "controls",
        "a donut, through `subset`": "donut",
    }
    rows = ([k, *rates(functools.partial(_gaps, case), samples)] for k, case in cases.items())
    show(f"Gaps, n = 3,000, {samples:,} samples", ["", "matching", "smooth"], rows)


def _mean_effect(low: float, high: float, compliers: bool) -> float:
    eta = np.linspace(-0.9995, 0.9995, 2000)
    density = norm.cdf(high - eta) - norm.cdf(low - eta)
    return float(np.average(1 + eta, weights=density * (1 + 0.6 * eta * compliers)))


def _estimand(estimand: str, strength: float | None, move: float | None, seed: int) -> list[bool]:
    """The effect is 1 + eta. Compliance rises with eta, and a tenth always take it up."""
    data, chance = (
        sj.simulate(3000, "constant", seed),
        np.random.default_rng([seed, 4]).random(3000),
    )
    eta, eligible, fuzzy = data["q"] - data["x4"], data["q"] >= 0, strength is not None
    data["d"] = chance < 0.1 + eligible * strength * (1 + 0.6 * eta) if strength else eligible
    data["y"] += (1 + eta) * data["d"] - eligible
    options = {"estimand": estimand, "fuzzy": fuzzy, "treatment": "d"}
    fits = [fit_design(data, **options, **method) for method in METHODS]
    if move is not None:
        truth = _mean_effect(min(move, 0), max(move, 0), False)
        results = [*(f.move_cutoff(move) for f in fits), fits[0].move_cutoff(move, robust=True)]
    else:
        truth = _mean_effect(-9 * (estimand != "att"), 9 * (estimand != "atu"), fuzzy)
        results = [*fits, fits[0].robust()]
    return [covers(result, truth) for result in results]


def estimands(samples: int) -> None:
    """Effects and compliance that vary with the residual."""
    cases = {
        "ATU": ("atu", None, None),
        "ATE": ("ate", None, None),
        "cutoff lowered by 0.5": ("att", None, -0.5),
        "cutoff raised by 0.5": ("att", None, 0.5),
        "fuzzy ATT": ("att", 0.5, None),
        "fuzzy ATU": ("atu", 0.5, None),
        "fuzzy ATE": ("ate", 0.5, None),
        "fuzzy ATT, first stage 0.03": ("att", 0.03, None),
    }
    rows = ([k, *rates(functools.partial(_estimand, *case), samples)] for k, case in cases.items())
    show(f"Estimands, n = 3,000, {samples:,} samples", ["", "matching", "smooth", "robust"], rows)


def with_levels(
    n: int, levels: Sequence[int], seed: int = 0, shocks: float = 0.0, design: str = "constant"
) -> pd.DataFrame:
    """Factors a, b, ... shift the score and the outcome, and by ``shocks`` the effect."""
    data, rng = sj.simulate(n, design, seed), np.random.default_rng([seed, 5])
    data["y"] -= data["effect"] * (data["q"] >= 0)
    data["effect"] = 1.0
    for name, size in zip("ab", levels, strict=False):
        data[name] = rng.permutation(n) % size
        score, outcome, own = rng.normal(size=(3, size))[:, data[name]]
        data["q"] += 0.3 * score
        data["y"] += outcome + score
        data["effect"] += shocks * own
    data["y"] += data["effect"] * (data["q"] >= 0)
    return data


def _absorbed(levels: list[int], clustered: bool, design: str, seed: int) -> list[float]:
    data, names = (
        with_levels(3000, levels, seed, 0.3 * clustered, design),
        ["a", "b"][: len(levels)],
    )
    options = {"absorb": names, "cluster": names if clustered else None}
    fits = [fit_design(data, **options, **method) for method in METHODS]
    return [covers(result, 1) for result in (*fits, fits[0].robust())]


def fixed_effects(samples: int) -> None:
    """Levels of several sizes, clusters on the same column, and shocks in two dimensions."""
    cases = {
        "40 rows a level": ([75], False, "constant"),
        "40 rows a level, clustered by it": ([75], True, "constant"),
        "75 by 50 levels, clustered by both": ([75, 50], True, "constant"),
        "5 rows a level": ([600], False, "constant"),
        **{
            f"{k} rows a level, `nonlinear`": ([3000 // k], False, "nonlinear") for k in (40, 10, 5)
        },
    }
    rows = ([k, *rates(functools.partial(_absorbed, *case), samples)] for k, case in cases.items())
    header = ["", "matching", "smooth", "robust"]
    show(f"Fixed effects, n = 3,000, {samples:,} samples", header, rows)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (robust, gaps, estimands, fixed_effects)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--samples", type=int, default=600)
    arguments = parser.parse_args()
    describe_machine()
    for part in arguments.parts:
        parts[part](arguments.samples)
