"""A user's own functions: the wait after an edit, memory on many rows, and coverage.

python benchmarks/own_functions.py [edit] [memory] [coverage] [median]
"""

import argparse
import functools
import multiprocessing
import os
import resource
import sys
import time
import warnings
from concurrent.futures import ProcessPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import sattjax as sj
from sattjax import core

from common import describe_machine, fit_design, in_processes, show


def kernel(
    y: Array, x: Array, q: Array, residual: Array, controls: Array, bandwidth: float = 0.1
) -> Array:
    """Robinson's estimator, with a Gaussian kernel in the residual."""
    near = controls * jnp.exp(-0.5 * ((residual[:, None] - residual) / bandwidth) ** 2)
    near = near / near.sum(axis=1, keepdims=True)
    beta = core.score_regression(x - near @ x, y - near @ y, controls).gamma
    return x @ beta + near @ (y - x @ beta)


def neighbours(y: Array, x: Array, q: Array, residual: Array, controls: Array, k: int = 5) -> Array:
    """The mean of the k nearest controls, adjusted for x."""

    def matched(values: Array) -> Array:
        found = core.match_residuals(values, residual, controls == 0, neighbours=k)
        return values - found.difference

    terms = jnp.column_stack([x, residual, residual**2, residual**3])
    linear = x @ core.score_regression(terms, y, controls).gamma[:-3]
    return linear + matched(controls * (y - linear)) / matched(controls)


def median(y: Array, x: Array, z: Array, q: Array, treated: Array, weights: Array) -> Array:
    """Of the treated rows' differences from five neighbours."""
    residual = core.score_regression(z, q, weights).residual
    difference = y - neighbours(y, x, q, residual, weights * ~treated)
    order = jnp.argsort(difference)
    below = jnp.cumsum((weights * treated)[order])
    return difference[order][jnp.searchsorted(below, below[-1] / 2)]


def edit() -> None:
    """Each edit is a program that has never been compiled."""
    data = sj.simulate(3000, "paper")
    edits = {
        "Kernel": [functools.partial(kernel, bandwidth=0.1 + 0.01 * i) for i in range(6)],
        "Neighbours": [functools.partial(neighbours, k=3 + i) for i in range(6)],
    }
    fit_design(data, method="smooth")

    def row(name: str) -> list[str]:
        seconds = []
        for method in edits[name]:
            start = time.perf_counter()
            fit_design(data, method=method).summary()
            seconds.append(time.perf_counter() - start)
        first, *later = seconds
        return [name, *(f"{value:.2f}" for value in (first, np.median(later), max(later)))]

    header = ["Function", "First fit", "After an edit, median", "Slowest"]
    show("Seconds to a fit and its summary, on 3,000 rows", header, map(row, edits))


def _peak(n: int, method: object) -> tuple[float, float]:
    data, start = sj.simulate(n, "paper"), time.perf_counter()
    fit_design(data, method=method)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return time.perf_counter() - start, peak / (1e9 if sys.platform == "darwin" else 1e6)


def memory() -> None:
    """Each fit has a process of its own."""

    def row(n: int) -> list[str]:
        cells = [f"{n:,}"]
        for method in (neighbours, "smooth"):
            with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
                cells += (f"{value:.2f}" for value in pool.submit(_peak, n, method).result())
        return cells

    header = ["Rows", "Five neighbours, seconds", "Peak GB", "smooth, seconds", "Peak GB"]
    show("A fit on many rows", header, map(row, (250_000, 500_000, 1_000_000)))


def _interval(method: object, seed: int) -> tuple[float, float, bool]:
    result = fit_design(sj.simulate(1000, "paper", seed), method=method)
    low, high = result.confint()
    return result.estimate, result.std_error, low < 4 / 3 < high


def coverage() -> None:
    """Of ``confint``, and the errors beside the estimates' own spread."""

    def row(method: object) -> list[str]:
        estimates, errors, covers = np.array(
            in_processes(functools.partial(_interval, method), 1000)
        ).T
        fits = (fit_design(sj.simulate(1000, "paper", seed), method=method) for seed in range(10))
        pairs = np.mean([fit.bootstrap(200).std_error / fit.std_error for fit in fits])
        figures = estimates.mean() - 4 / 3, errors.mean() / estimates.std(), pairs
        return [method.__name__, f"{covers.mean():.1%}", *(f"{value:.3f}" for value in figures)]

    header = ["Function", "Coverage", "Bias", "Std. error / sd", "Pairs bootstrap / std. error"]
    show("1,000 samples of 1,000 rows from paper", header, map(row, (kernel, neighbours)))


def median_error() -> None:
    """The bootstrap's standard error of a median, over the median's own spread."""

    def row(n: int) -> list[str]:
        def one(key: Array) -> Array:
            data = core.simulate(key, n, "paper")
            return median(data.y, data.x, data.z, data.q, data.q >= 0, jnp.ones(n))

        spread = float(jax.lax.map(one, jax.random.split(jax.random.key(0), 2000)).std())
        fits = (fit_design(sj.simulate(n, "paper", seed), method="smooth") for seed in range(50))
        ratios = [fit.bootstrap(300, statistic=median).std_error / spread for fit in fits]
        return [f"{n:,}", *(f"{f(ratios):.2f}" for f in (np.mean, np.min, np.max))]

    header = ["Rows", "Mean of 50 samples", "Least", "Most"]
    show("A median's standard error over its sd", header, map(row, (1000, 3000)))


if __name__ == "__main__":
    parts = {"edit": edit, "memory": memory, "coverage": coverage, "median": median_error}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; by default all")
    os.environ["SATTJAX_CACHE"] = "off"  # An earlier run's code would hide the compiling.
    jax.config.update("jax_enable_compilation_cache", False)
    warnings.simplefilter("ignore")
    describe_machine()
    for name in parser.parse_args().parts or parts:
        parts[name]()
