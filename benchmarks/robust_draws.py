"""The robust pairs bootstrap beside a careful NumPy loop of the same estimator.

    python benchmarks/robust_draws.py

SATTJAX_DATA must name the folder with turkey.csv and probation.csv. The two take turns.
"""

import statistics
import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np
from speed import load

import sattjax as sj

from common import describe_machine, show


def numpy_loop(fit: sj.Fit) -> Callable[[int], np.ndarray]:
    """Each draw reads only the rows that it drew, once each, and solves normal equations.

    What the draws share comes from the fit: the hinges, the knots and the posterior of tau.
    """
    workspace = fit._analysis.workspace
    drift, rows, n = workspace.drift, workspace.sample.rows, fit.n_obs
    knots, mixture = drift.regression.knots, workspace.measure().mixture
    hinges = drift.terms.hinges.at(drift.terms.hinges.x[:n])
    fixed = np.ascontiguousarray(np.vstack([hinges, rows.x[:, :n], rows.y[None, :n]]).T)
    scores = np.ascontiguousarray(np.vstack([np.ones(n), rows.z[:, :n], rows.q[None, :n]]).T)
    spread, n_controls = np.sqrt(mixture.covariance(1)[:, 0, 0]), int(rows.control.sum())

    def run(draws: int) -> np.ndarray:
        rng, found = np.random.default_rng(0), np.empty(draws)
        for draw, tau in enumerate(rng.choice(len(spread), draws, p=mixture.weight)):
            times = np.bincount(rng.integers(n, size=n), minlength=n)
            drawn = np.flatnonzero(times)
            weight, z = times[drawn].astype(float), scores.take(drawn, axis=0)
            moments = (z.T * weight) @ z
            gamma = np.linalg.lstsq(moments[:-1, :-1], moments[:-1, -1])[0]
            spline = knots.basis(z[:, -1] - z[:, :-1] @ gamma).T
            table, k = (
                np.hstack([spline, fixed.take(drawn, axis=0)]),
                np.searchsorted(drawn, n_controls),
            )
            scaled = table[:k] * np.sqrt(weight[:k, None])  # The controls are stored first.
            moments, penalty = scaled.T @ scaled, np.full(table.shape[1] - 1, 1e-9)
            penalty[spline.shape[1] :][: len(hinges)] = 1 / drift.ridges.variances[tau]
            slopes = np.linalg.solve(moments[:-1, :-1] + np.diag(penalty), moments[:-1, -1])
            means = weight[k:] @ table[k:] / weight[k:].sum()
            found[draw] = means[-1] - means[:-1] @ slopes + spread[tau] * rng.normal()
        return found

    return run


def table() -> Iterator[list[str]]:
    """One row for each data set."""
    for source, draws in (("turkey", 2000), ("probation", 200)):
        data, names, _ = load(source, 0, 0)
        fit = sj.fit(data, "y", "q", names, treated=">", method="robust")
        contenders = numpy_loop(fit), lambda count, fit=fit: fit.bootstrap(count).estimates
        seconds, spreads = [[], []], [0.0, 0.0]
        for _ in range(4):
            for i, contender in enumerate(contenders):
                start, estimates = time.perf_counter(), contender(draws)
                seconds[i].append((time.perf_counter() - start) / draws)
                spreads[i] = np.diff(np.quantile(estimates, [0.1, 0.9]))[0]
        theirs, ours = (statistics.median(each[1:]) for each in seconds)
        figures = 1e3 * theirs, 1e3 * ours, theirs / ours, *spreads
        yield [source, *(f"{figure:.2f}" for figure in figures)]


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    describe_machine()
    header = ["data", "NumPy, ms a draw", "sattjax", "times as fast", "80% width, NumPy", "sattjax"]
    show("The robust pairs bootstrap", header, table())
