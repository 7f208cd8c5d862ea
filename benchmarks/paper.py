"""Reproduce the paper: Simulations 1 to 3, both tables, the three figures and both data sets.

    python benchmarks/paper.py

Figures go to benchmarks/output. The data sets are read from the folder that
SATTJAX_DATA names, and skipped without it.
"""

import itertools
import os
import sys
import warnings
from collections.abc import Iterator
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.stats import norm

import sattjax as sj

from common import OUTPUT, describe_machine, fit_design, replicate, show

sys.path.insert(0, str(Path(__file__).parent.parent / "examples"))
from paper_data import STUDIES

Rows = Iterator[list[str]]


def simulation_1() -> Rows:
    """The scaled error of one split and of one cross-fit, and Figure 1."""
    n = 12_000

    def errors(seed: int) -> list[float]:
        data = sj.simulate(n, "paper", seed)
        single, crossed = fit_design(data, split="single"), fit_design(data, repeats=1)
        return [(single.estimate - 4 / 3) * (n / 3) ** 0.5, (crossed.estimate - 4 / 3) * n**0.5]

    single, crossed = np.array(replicate(errors, 1000)).T
    cases = ("one split", "0.05, 12.5", single), ("one cross-fit", "0.09, 11.2", crossed)
    for name, theirs, ours in cases:
        yield [
            f"Simulation 1, {name}: mean, variance",
            theirs,
            f"{ours.mean():.2f}, {ours.var(ddof=1):.1f}",
        ]
    figure, ax = plt.subplots(layout="constrained")
    grid = np.linspace(-12, 12, 200)
    ax.hist(crossed, 30, density=True, alpha=0.6, label="One cross-fit, 1,000 samples")
    ax.plot(grid, norm.pdf(grid, scale=11.455**0.5), label="N(0, 11.455)")
    ax.set(xlabel=r"$\sqrt{n}\,(\hat\theta - \theta_0)$", ylabel="Density")
    ax.legend(frameon=False)
    figure.savefig(OUTPUT / "figure1.png", dpi=150)


def simulation_2() -> Rows:
    """Table 1: the bootstrap's estimate of the variance of one split."""
    for n, theirs in (
        (2000, "12.0 (10.2, 13.7)"),
        (5000, "11.7 (10.2, 13.5)"),
        (12_000, "11.9 (10.3, 13.4)"),
    ):
        fits = (fit_design(sj.simulate(n, "paper", seed), split="single") for seed in range(100))
        ours = [
            n / 3 * fit.bootstrap(200, seed=seed).std_error ** 2 for seed, fit in enumerate(fits)
        ]
        low, high = np.quantile(ours, [0.05, 0.95])
        title = f"Simulation 2, n = {n:,}: bootstrap variance (90% region)"
        yield [title, theirs, f"{np.mean(ours):.1f} ({low:.1f}, {high:.1f})"]


def simulation_3() -> Rows:
    """Table 2: the spline's error, over five seeds; and Figures 2 and 3."""
    for design, theirs in (
        ("paper_cate", "0.16, 0.04, 0.04, 0.01"),
        ("paper", "0.22, 0.08, 0.05, 0.03"),
    ):
        errors = np.zeros(4)
        for (i, n), seed in itertools.product(enumerate((5000, 10_000, 20_000, 50_000)), range(5)):
            data = sj.simulate(n, design, seed)
            model, rows = (
                fit_design(data).ite("spline", residual=design == "paper"),
                data[data["q"] >= 0],
            )
            errors[i] += np.mean((model.effect(rows) - rows["effect"]) ** 2) / 5
        title = f"Simulation 3, `{design}`: MSE at 5, 10, 20 and 50 thousand rows"
        yield [title, theirs, ", ".join(f"{error:.4f}" for error in errors)]
        curves(model, design == "paper")


def curves(model: sj.EffectModel, along_residual: bool) -> None:
    """True and estimated effects at the paper's four settings of x2 and x3."""
    figure, axes = plt.subplots(2, 2, figsize=(8, 6), layout="constrained")
    grid, sizes = (
        (np.linspace(-1, 1), (0.2, 0.8)) if along_residual else (np.linspace(-2, 2), (0.7, 0.2))
    )
    for ax, (x2, x3) in zip(axes.flat, itertools.product(*((s, -s) for s in sizes)), strict=True):
        x1, eta = (0.1, grid) if along_residual else (grid, 0 * grid)
        frame = pd.DataFrame({"x1": x1, "x2": x2, "x3": x3, "x4": 1.5, "q": 1.5 + eta})
        ax.plot(grid, x1**2 + x2 * x3 + eta**2, color="tab:red", label="True")
        ax.plot(grid, model.effect(frame), "--", color="tab:blue", label="Estimated")
        ax.set(
            title=f"x2 = {x2}, x3 = {x3}",
            xlabel=r"$\eta$" if along_residual else "x1",
            ylabel="Effect",
        )
    axes[0, 0].legend(frameon=False)
    figure.savefig(OUTPUT / f"figure{2 + along_residual}.png", dpi=150)


def real_data() -> Rows:
    """Both data sets, under each method."""
    if not (folder := os.environ.get("SATTJAX_DATA")):
        return
    for name, study in STUDIES.items():
        data = sj.read_table(Path(folder, f"{name}.csv"))
        fit = study.fit(data)
        low, high = fit.bootstrap(2000).confint()
        yield [
            f"{name}: estimate (pairs interval)",
            study.published,
            f"{fit.estimate:.3f} ({low:.2f}, {high:.2f})",
        ]
        for method in ("matching", "smooth", "constant"):
            fit = study.fit(data, method)
            yield [
                f"{name}, {method}: estimate (standard error)",
                "",
                f"{fit.estimate:.3f} ({fit.std_error:.3f})",
            ]
        fit = study.fit(data, "adaptive")
        interval = "({:.2f}, {:.2f})".format(*fit.confint())
        yield [f"{name}, adaptive: estimate (interval)", "", f"{fit.estimate:.3f} {interval}"]


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    OUTPUT.mkdir(exist_ok=True)
    describe_machine()
    parts = itertools.chain(simulation_1(), simulation_2(), simulation_3(), real_data())
    show("The paper's figures and ours", ["", "paper", "sattjax"], parts)
