"""Coverage of the intervals that allow for drift, of other estimands, and in awkward designs.

    python benchmarks/intervals.py [drift] [large] [panel] [missing] [estimands] [fixed_effects]
                                   [bend] [bootstraps] [joint_tests] [--samples 300]

Matching averages 4 splits here, for time.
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

DRIFTING = ["adaptive", "robust"]
METHODS: dict[str, dict[str, Any]] = {
    "matching": {"repeats": 4},
    **{method: {"method": method} for method in ("smooth", *DRIFTING)},
}


def covers(result: Any, truth: float) -> bool:
    """Whether the 95% interval holds the truth."""
    low, high = result.confint()
    return bool(low <= truth <= high)


def rates(function: Callable[[int], Sequence[float]], samples: int) -> list[str]:
    """The mean of each of a function's results over the seeds, as percentages."""
    return [f"{rate:.1%}" for rate in np.mean(in_processes(function, samples), axis=0)]


def fit_all(data: pd.DataFrame, **options: Any) -> list[sj.Fit]:
    """A fit by each of the methods."""
    return [fit_design(data, **options, **method) for method in METHODS.values()]


def _drift(design: str, n: int, seed: int) -> tuple[list[list[float]], bool]:
    data = draw(design, seed, n)
    cluster, truth = "cluster" if "cluster" in data else None, data.attrs["att"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        smooth = fit_design(data, method="smooth", cluster=cluster)
    adaptive = fit_design(data, method="adaptive", cluster=cluster)
    figures = [
        [covers(result, truth), np.diff(result.confint())[0], result.estimate - truth]
        for result in (adaptive, adaptive.pooled(), smooth.robust(), smooth)
    ]
    return figures, any(w.category is sj.ModelWarning for w in caught)


def _cells(figures: np.ndarray) -> list[str]:
    """From whether it covered, the width and the error, for each sample and each result."""
    return [
        f"{covered.mean():.1%} / {np.median(width):.2f} / {np.mean(error**2) ** 0.5:.3f}"
        for covered, width, error in figures.transpose(1, 2, 0)
    ]


def _show_drift(sizes: Sequence[tuple[str, int]], samples: int) -> None:
    def row(design: str, n: int) -> list[str]:
        found = in_processes(functools.partial(_drift, design, n), samples)
        figures, warned = map(np.array, zip(*found, strict=True))
        return [design, f"{n:,}", *_cells(figures), f"{warned.mean():.1%}"]

    header = ["design", "n", "adaptive", "pooled", "robust", "smooth", "smooth's ModelWarning"]
    title = f"Coverage / median width / RMSE, {samples:,} samples"
    show(title, header, (row(*size) for size in sizes))


def drift(samples: int) -> None:
    """The intervals that allow for drift, and ModelWarning, on every design."""
    _show_drift([*((design, 3000) for design in EVERY), ("curved", 1000), ("curved", 500)], samples)


def large(samples: int) -> None:
    """The same with 48,000 rows, in a third as many samples."""
    _show_drift([("paper", 48_000), ("nonlinear", 48_000)], samples // 3)


def _panel(method: str, seed: int) -> list[list[float]]:
    units = sj.simulate(150, "constant", seed).assign(unit=np.arange(150))
    rows = units.loc[units.index.repeat(20)].reset_index(drop=True)
    rows["y"] += np.random.default_rng([seed, 2]).normal(size=len(rows))
    means = units.assign(y=rows.groupby("unit")["y"].mean())
    fits = (
        fit_design(data, method=method, cluster=cluster)
        for data, cluster in ((means, None), (rows, "unit"), (rows, None))
    )
    return [[covers(fit, 1), np.diff(fit.confint())[0], fit.estimate - 1] for fit in fits]


def panel(samples: int) -> None:
    """A score that the 20 rows of each of 150 units share."""
    names = ["The units' means", "Every row, clustered by unit", "Every row, with no clusters"]
    cells = (
        _cells(np.array(in_processes(functools.partial(_panel, method), samples)))
        for method in DRIFTING
    )
    title = f"Coverage / median width / RMSE: a panel, {samples:,} samples"
    show(title, ["", *DRIFTING], zip(names, *cells, strict=True))


def _missing(case: str, seed: int) -> list[bool]:
    data, subset = sj.simulate(3000, "constant", seed), None
    if case == "donut":
        subset = "abs(q) > 0.3"
    else:
        lost = np.random.default_rng([seed, 6]).random(3000) < 0.7
        data.loc[lost & ((data["q"] >= 0) == (case == "treated")), "y"] = np.nan
    return [covers(fit, 1) for fit in fit_all(data, subset=subset)]


def missing(samples: int) -> None:
    """Outcomes missing at random in one arm, and a donut."""
    cases = {
        "70% of treated outcomes missing": "treated",
        "70% of control outcomes missing": "controls",
        "a donut, through `subset`": "donut",
    }
    rows = ([k, *rates(functools.partial(_missing, case), samples)] for k, case in cases.items())
    show(f"Missing rows, n = 3,000, {samples:,} samples", ["", *METHODS], rows)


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
    results: list[Any] = fit_all(data, estimand=estimand, fuzzy=fuzzy, treatment="d")
    if move is not None:
        truth = _mean_effect(min(move, 0), max(move, 0), False)
        results = [fit.move_cutoff(move) for fit in results]
    else:
        truth = _mean_effect(-9 * (estimand != "att"), 9 * (estimand != "atu"), fuzzy)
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
    show(f"Estimands, n = 3,000, {samples:,} samples", ["", *METHODS], rows)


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
    fits = fit_all(data, absorb=names, cluster=names if clustered else None)
    return [covers(fit, 1) for fit in fits]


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
    show(f"Fixed effects, n = 3,000, {samples:,} samples", ["", *METHODS], rows)


def _bend(method: str, seed: int) -> list[list[float]]:
    data = sj.simulate(6000, "comparison", seed)
    others, apart = data[~data["comparison"]], 0.4 * np.sin(2 * data["q"]) * ~data["comparison"]
    fits = [fit_design(others, method=method)] + [
        fit_design(each, method=method, comparison="comparison")
        for each in (data, data.assign(y=data["y"] + apart))
    ]
    warned = [any("parallel" in note for note in fit.diagnostics().warnings) for fit in fits]
    return [[covers(f, 1), np.diff(f.confint())[0], w] for f, w in zip(fits, warned, strict=True)]


def bend(samples: int) -> None:
    """A bend that begins only past the cutoff, without comparison rows and with them."""

    def cells(method: str) -> list[str]:
        found = np.array(in_processes(functools.partial(_bend, method), samples))
        return [
            f"{covered.mean():.1%} / {np.median(width):.2f} / {warned.mean():.1%}"
            for covered, width, warned in found.transpose(1, 2, 0)
        ]

    names = ["Without comparison rows", "With them", "With them, and groups that diverge"]
    title = f"Coverage / median width / warns: `comparison`, n = 6,000, {samples:,} samples"
    show(title, ["", *DRIFTING], zip(names, *map(cells, DRIFTING), strict=True))


def bootstraps(_: int) -> None:
    """The bootstraps' widths over the analytic one: 3 samples of 3,000 rows a design."""

    def ratios(design: str, seed: int) -> list[float]:
        data, found = draw(design, seed, 3000), []
        for method in DRIFTING:
            fit = fit_design(data, method=method, cluster="cluster" if "cluster" in data else None)
            draws = fit.bootstrap(1000, seed=seed), fit.bootstrap(4000, "wild", seed=seed)
            found += [np.diff(each.confint())[0] / np.diff(fit.confint())[0] for each in draws]
        return found

    found = {name: np.mean([ratios(name, seed) for seed in range(3)], axis=0) for name in EVERY}
    found["median"] = np.median(list(found.values()), axis=0)
    rows = ([name, *(f"{ratio:.2f}" for ratio in each)] for name, each in found.items())
    kinds = [f"{method}, {kind}" for method in DRIFTING for kind in ("pairs", "wild")]
    show("Width over the analytic interval's", ["design", *kinds], rows)


_GROUPS = (2, 5, 10, 20)


def _joint(n_clusters: int, nested: bool, seed: int) -> list[float]:
    data, rng = sj.simulate(3000, "constant", seed), np.random.default_rng([seed, 1])
    data["cluster"] = np.arange(3000) % n_clusters
    data["y"] += 0.3 * rng.normal(size=n_clusters)[data["cluster"]]
    fit = fit_design(data, method="smooth", cluster="cluster")
    labels = (data["cluster"] % k if nested else rng.integers(0, k, 3000) for k in _GROUPS)
    return [
        *(fit.effect_by(each)["p.equal"][0] for each in labels),
        fit.diagnostics().drift_p_value,
    ]


def joint_tests(samples: int) -> None:
    """How often true hypotheses are rejected at 5%, with few clusters."""

    def row(n_clusters: int, nested: bool) -> list[str]:
        found = np.array(in_processes(functools.partial(_joint, n_clusters, nested), samples))
        declined = np.isnan(found).mean(axis=0)
        cells = (
            "declined"
            if share == 1
            else f"{np.mean(p[p == p] < 0.05):.1%}" + (f" ({share:.0%} declined)" if share else "")
            for p, share in zip(found.T, declined, strict=True)
        )
        return [f"{n_clusters}, {'whole clusters' if nested else 'at random'}", *cells]

    rows = (row(count, nested) for nested in (False, True) for count in (20, 30, 50, 100))
    header = ["clusters, and groups", *(f"{k} groups" for k in _GROUPS), "drift"]
    show(f"Joint tests, n = 3,000, {samples:,} samples", header, rows)


if __name__ == "__main__":
    every = drift, large, panel, missing, estimands, fixed_effects, bend, bootstraps, joint_tests
    parts = {part.__name__: part for part in every}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--samples", type=int, default=300)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    describe_machine()
    for part in arguments.parts:
        parts[part](arguments.samples)
