"""Bias, error and coverage of every method and interval on every design, with two peers.

    python benchmarks/accuracy.py [methods] [precision] [intervals] [peers] [checks]

rdrobust estimates the effect at the cutoff, so it is run only where the effect is constant.
intervals.py measures the methods that allow for drift on every design.
"""

import argparse
import functools
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
import pandas as pd
from scipy.special import stdtrit

import sattjax as sj
from sattjax import core

from common import Z, describe_machine, fit_design, replicate, show

N = 3000
SOUND = ["paper", "paper_cate", "constant", "few_treated", "many_treated", "nonlinear"]
DESIGNS = [*SOUND, "weak_overlap", "curved"]
EVERY = [*DESIGNS, "80 clusters", "ties"]
CONSTANT = ["constant", "few_treated", "many_treated", "weak_overlap", "curved"]


def draw(design: str, seed: int, n: int = N) -> pd.DataFrame:
    """A design of ``simulate``, or one of two more that vary ``constant``."""
    if design in DESIGNS:
        return sj.simulate(n, design, seed)
    data, rng = sj.simulate(n, "constant", seed), np.random.default_rng([seed, 1])
    if design == "ties":  # A whole-number score, and discrete covariates.
        data[Z], eta = rng.integers(0, [2, 2, 3, 7], (n, 4)).astype(float), rng.integers(-2, 3, n)
        data["q"] = 2 * data["x4"] - 6 + eta
        data["y"] = (
            (data["q"] >= 0) + data["x1"] + data["x3"] + eta / 2 + rng.normal(0, 0.5**0.5, n)
        )
        return data
    data["cluster"] = rng.integers(0, 80, n)  # Shared shocks to the score, outcome and effect.
    shock, level, effect = rng.normal(size=(3, 80))[:, data["cluster"]]
    data["y"] -= data["q"] >= 0
    data[["x4", "q"]] = data[["x4", "q"]].add(shock, axis=0)
    data["y"] += (1 + 0.5 * effect) * (data["q"] >= 0) + 0.7 * level
    return data


@functools.lru_cache(maxsize=2000)
def arrays(design: str, seed: int) -> tuple[list[np.ndarray], np.ndarray | None, float]:
    """The columns y, x, z and q, the clusters and the truth, kept for the next estimator."""
    data = draw(design, seed)
    columns = [data[names].to_numpy() for names in ("y", data.attrs["covariates"], Z, "q")]
    return columns, data["cluster"].to_numpy() if "cluster" in data else None, data.attrs["att"]


def through_core(design: str, seed: int, **options: Any) -> tuple[float, float]:
    """The error and the interval's half width. The core gives ``fit``'s numbers, and is quicker."""
    columns, clusters, truth = arrays(design, seed)
    if clusters is not None:
        options |= {"clusters": clusters, "n_clusters": 80, "capacity": core.Capacity(N // 2)}
    with jax.enable_x64(True):
        out = core.estimate_att(jax.random.key(seed), *columns, **options)
        estimate, error, freedom = map(float, (out.estimate, out.std_error, out.degrees_of_freedom))
    return estimate - truth, stdtrit(freedom, 0.975) * error


def regression(design: str, seed: int) -> tuple[float, float]:
    """Regress Y on X among the controls, and average the treated rows' errors."""
    (y, x, _, q), _, truth = arrays(design, seed)
    x, treated = np.column_stack([np.ones(N), x]), q >= 0
    solver = np.linalg.inv(x[~treated].T @ x[~treated]) @ x[~treated].T
    errors = y - x @ (solver @ y[~treated])
    variance = errors[treated].var() / treated.sum()
    variance += np.sum((x[treated].mean(axis=0) @ solver * errors[~treated]) ** 2)
    return errors[treated].mean() - truth, 1.96 * variance**0.5


def summarise(function: Callable[[int], tuple[float, float]], samples: int) -> str:
    """Bias, n times the mean squared error, and coverage."""
    miss, reach = np.array(replicate(function, samples)).T
    return f"{miss.mean():+.3f} / {N * np.mean(miss**2):.1f} / {np.mean(np.abs(miss) < reach):.1%}"


def methods(samples: int) -> None:
    """The analytic interval of each method."""
    columns = {
        "matching, 20 splits": functools.partial(through_core, repeats=20),
        "one cross-fit": functools.partial(through_core, repeats=1),
        "smooth": functools.partial(through_core, method="smooth"),
        "constant": functools.partial(through_core, method="constant"),
        "regression on controls": regression,
    }
    rows = (
        [design, *(summarise(functools.partial(f, design), samples) for f in columns.values())]
        for design in EVERY
    )
    show(f"Bias / n MSE / coverage, n = {N:,}, {samples:,} samples", ["design", *columns], rows)
    trimmed = summarise(
        functools.partial(through_core, "weak_overlap", repeats=20, trim=0.01), samples
    )
    print(f"weak_overlap, matching, 20 splits, trim=0.01: {trimmed}")
    default = summarise(functools.partial(through_core, "paper"), samples)
    print(f"paper, the default of 100 splits: {default}\n")


def precision(samples: int) -> None:
    """The smooth estimator's n MSE, on more samples, with its Monte-Carlo error."""

    def rows() -> Iterator[list[str]]:
        for design in ("paper", "constant"):
            run = functools.partial(through_core, design, method="smooth")
            squares = N * np.array(replicate(run, 5 * samples))[:, 0] ** 2
            yield [design, f"{squares.mean():.2f}", f"{squares.std() / len(squares) ** 0.5:.2f}"]

    show(f"smooth, n = {N:,}, {5 * samples:,} samples", ["design", "n MSE", "its error"], rows())


def intervals(samples: int) -> None:
    """The two bootstraps' percentile intervals."""
    samples, n = samples // 8, 1000

    def covers(design: str, method: str, seed: int) -> list[bool]:
        data = draw(design, seed, n)
        options = {"repeats": 4} if method == "matching" else {}
        fit = fit_design(
            data, method=method, cluster="cluster" if "cluster" in data else None, **options
        )
        bounds = [
            fit.bootstrap(b, kind, seed=seed).confint()
            for kind, b in (("pairs", 200), ("wild", 1000))
        ]
        return [low < data.attrs["att"] < high for low, high in bounds]

    def rows() -> Iterator[list[str]]:
        for design in EVERY:
            rates = (
                np.mean(replicate(functools.partial(covers, design, m), samples), 0) for m in names
            )
            yield [design, *(f"{pairs:.1%} / {wild:.1%}" for pairs, wild in rates)]

    names = ["matching", "smooth", "constant"]
    show(f"Coverage of pairs / wild, n = {n:,}, {samples:,} samples", ["design", *names], rows())


def peers(samples: int) -> None:
    """The adaptive method and matching beside rdrobust, with the same covariates."""
    from rdrobust import rdrobust

    def each(design: str, seed: int) -> list[float]:
        data = draw(design, seed)
        theirs = rdrobust(data["y"], data["q"], covs=data[data.attrs["covariates"]])
        miss, reach = through_core(design, seed, repeats=20)
        low, high = theirs.ci.iloc[2]
        adaptive = fit_design(data, method="adaptive")
        least, most = adaptive.confint()
        return [
            *(adaptive.estimate - 1, least < 1 < most),
            *(miss, abs(miss) < reach),
            *(theirs.coef.iloc[0, 0] - 1, low < 1 < high),
        ]

    def rows() -> Iterator[list[str]]:
        for design in CONSTANT:
            found = np.array(replicate(functools.partial(each, design), samples // 8)).T
            pairs = found.reshape(3, 2, -1)
            yield [
                design,
                *(
                    f"{e.mean():+.3f} / {np.mean(e**2) ** 0.5:.3f} / {c.mean():.1%}"
                    for e, c in pairs
                ),
            ]

    title = f"Bias / RMSE / coverage, n = {N:,}, {samples // 8:,} samples"
    show(title, ["design", "adaptive", "matching, 20 splits", "rdrobust"], rows())


def checks(samples: int) -> None:
    """How often the warning and the tests fire, and how often group intervals cover."""

    def one(design: str, seed: int) -> list[float]:
        data = draw(design, seed, 5000)
        fit = fit_design(data, repeats=4)
        groups = fit.effect_by(data["x1"] > 0)
        mean_x1 = np.array([-1, 1]) * (2 / np.pi) ** 0.5
        truth = data.attrs["att"] + (design == "nonlinear") * mean_x1
        return [
            "Weak overlap" in fit_design(draw(design, seed), repeats=1).summary(),
            fit.placebo().p_value < 0.05,
            fit.compare_constant().p_value < 0.05,
            np.mean((groups["conf.low"] < truth) & (truth < groups["conf.high"])),
            groups["p.equal"][0] < 0.05,
        ]

    rates = ((d, np.mean(replicate(functools.partial(one, d), samples // 3), 0)) for d in DESIGNS)
    header = [
        "design",
        f"overlap warning (n = {N:,}, 1 split)",
        "placebo rejects",
        "constant rejected",
    ]
    show(
        f"n = 5,000, 4 splits, {samples // 3:,} samples",
        [*header, "group intervals cover", "equal groups rejected"],
        ([design, *(f"{rate:.1%}" for rate in found)] for design, found in rates),
    )


if __name__ == "__main__":
    parts = {part.__name__: part for part in (methods, precision, intervals, peers, checks)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(parts))
    parser.add_argument("--samples", type=int, default=1200)
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", UserWarning)
    describe_machine()
    for name in arguments.parts:
        parts[name](arguments.samples)
