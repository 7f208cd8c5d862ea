"""The pairs bootstrap of the regression methods, beside a NumPy loop and beside a release.

    python benchmarks/robust_draws.py [loop] [large] [--release COMMIT]

SATTJAX_DATA must name the folder with turkey.csv and probation.csv. Contenders take turns.
"""

import argparse
import json
import os
import statistics
import subprocess
import sys
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
from speed import load

import sattjax as sj
from sattjax.core._regression import place_knots

from common import ROOT, describe_machine, release, show

LARGE = """
import json, sys, time, warnings, sattjax as sj
from speed import make_data, peak_bytes
warnings.simplefilter("ignore")
n, d, draws = map(int, sys.argv[2:])
data, x, z = make_data(n, d)
fit, times = sj.fit(data, "y", "q", x, score_covariates=z, method=sys.argv[1]), []
for _ in range(4):
    start = time.perf_counter()
    fit.bootstrap(draws, progress=False)
    times.append((time.perf_counter() - start) / draws)
print(json.dumps([sorted(times[1:])[1], peak_bytes()]))
"""


def numpy_loop(fit: sj.Fit) -> Callable[[int], np.ndarray]:
    """Each draw reads only the rows that it drew, once each, and solves normal equations.

    What the draws share comes from the fit: the drift's terms, the knots and the posterior of tau.
    """
    fitted, n = fit._analysis.estimator.arms[0].fit, fit.n_obs
    rows, hinges, drift = fitted.sample.rows, np.empty((0, n)), fitted.draw_inputs()[0].drift
    if drift:
        hinges = drift.terms.at(*drift.terms.inputs)[:, :n]
        spread = np.linalg.norm(drift.errors.loadings, axis=1)
        chances = np.diff(drift.errors.cumulative, prepend=0) / drift.errors.cumulative[-1]
        # The fit has x before the spline, and the table below has the spline first.
        d, k = len(rows.x), len(drift.knots.mix)
        order = np.r_[d : d + k, :d, d + k : d + k + len(hinges)]
        # Each arm that is fitted has its own free terms, and then those that have a prior.
        terms = [
            np.vstack([*(drift.free * (arm is own) for arm in drift.arms), own.shrunk])[:, order]
            for own in drift.arms
        ]
    fixed = np.ascontiguousarray(np.vstack([rows.x[:, :n], hinges, rows.y[None, :n]]).T)
    scores = np.ascontiguousarray(np.vstack([np.ones(n), rows.z[:, :n], rows.q[None, :n]]).T)
    n_controls = int(rows.control.sum())

    def draw(rng: np.random.Generator, tau: int) -> float:
        times = np.bincount(rng.integers(n, size=n), minlength=n)
        drawn = np.flatnonzero(times)
        weight, z = times[drawn].astype(float), scores.take(drawn, axis=0)
        moments = (z.T * weight) @ z
        residual = z[:, -1] - z[:, :-1] @ np.linalg.lstsq(moments[:-1, :-1], moments[:-1, -1])[0]
        k = np.searchsorted(drawn, n_controls)  # The controls are stored first.
        knots = drift.knots if drift else place_knots(residual[:k], np.ones(k, bool))
        table = np.hstack([knots.basis(residual).T, fixed.take(drawn, axis=0)])
        scaled = table[:k] * np.sqrt(weight[:k, None])
        moments, means = scaled.T @ scaled, weight[k:] @ table[k:] / weight[k:].sum()
        gram, products = moments[:-1, :-1], moments[:-1, -1]
        if drift is None:
            slopes = np.linalg.solve(gram + 1e-9 * np.eye(len(gram)), products)
            return means[-1] - means[:-1] @ slopes
        own = drift.penalties[tau % len(drift.penalties)]  # Late bends do not change the fit.
        penalty = np.diag(np.r_[np.full(len(terms[0]) - len(own), 1e-9), own])
        gram, products = terms[0] @ gram @ terms[0].T + penalty, terms[0] @ products
        for arm, of_treated in zip(drift.arms[1:], terms[1:], strict=True):
            scaled = table[k:] * np.sqrt(arm.precision * weight[k:, None])
            moments = of_treated @ (scaled.T @ scaled)[:-1]
            gram, products = gram + moments[:, :-1] @ of_treated.T, products + moments[:, -1]
        slopes = np.linalg.solve(gram, products) @ terms[0]
        return means[-1] - means[:-1] @ slopes + spread[tau] * rng.normal()

    def run(draws: int) -> np.ndarray:
        rng = np.random.default_rng(0)
        taus = rng.choice(len(spread), draws, p=chances) if drift else [0] * draws
        return np.array([draw(rng, tau) for tau in taus])

    return run


def beside_the_loop() -> Iterator[list[str]]:
    """One row for each data set and method."""
    for source, draws in (("turkey", 2048), ("probation", 256)):
        data, names, _ = load(source, 0, 0)
        for method in ("anchored", "adaptive", "robust", "smooth"):
            fit = sj.fit(data, "y", "q", names, treated=">", method=method)
            contenders = numpy_loop(fit), lambda count, fit=fit: fit.bootstrap(count).estimates
            seconds, spreads = [[], []], [0.0, 0.0]
            for _ in range(8):
                for i, contender in enumerate(contenders):
                    start, estimates = time.perf_counter(), contender(draws)
                    seconds[i].append((time.perf_counter() - start) / draws)
                    spreads[i] = np.diff(np.quantile(estimates, [0.1, 0.9]))[0]
            theirs, ours = (statistics.median(each[1:]) for each in seconds)
            figures = 1e3 * theirs, 1e3 * ours, theirs / ours, *spreads
            yield [source, method, *(f"{figure:.2f}" for figure in figures)]


def in_a_process(package: Path, *arguments: object) -> list[float]:
    """The seconds of a warm draw, and the peak bytes of the process."""
    path = os.pathsep.join(map(str, (package, ROOT / "benchmarks")))
    command = [sys.executable, "-c", LARGE, *map(str, arguments)]
    output = subprocess.check_output(command, cwd=package, env=os.environ | {"PYTHONPATH": path})
    return json.loads(output)


def beside_the_release(commit: str) -> Iterator[list[str]]:
    """A release without the adaptive method runs the robust one in its place."""
    with release(commit) as old:
        for size in ((1_000_000, 4, 32), (100_000, 50, 64)):
            then = {method: in_a_process(old, method, *size) for method in ("robust", "smooth")}
            for method in ("adaptive", "robust", "smooth"):
                seconds, peak = in_a_process(ROOT, method, *size)
                old_seconds, old_peak = then.get(method, then["robust"])
                figures = 1e3 * seconds, old_seconds / seconds, peak / old_peak
                yield [f"{size[0]:,}", str(size[1]), method, *(f"{f:.2f}" for f in figures)]


def main() -> None:
    """Run the chosen parts."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=["loop", "large"])
    parser.add_argument("--release", default="74714fe")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    describe_machine()
    if "loop" in options.parts:
        header = ["data", "method", "NumPy, ms a draw", "sattjax", "times as fast"]
        show("Beside a NumPy loop", [*header, "80% width, NumPy", "sattjax"], beside_the_loop())
    if "large" in options.parts:
        header = ["rows", "covariates", "method", "ms a draw", "times as fast", "times the memory"]
        show(f"Beside {options.release}", header, beside_the_release(options.release))


if __name__ == "__main__":
    main()
