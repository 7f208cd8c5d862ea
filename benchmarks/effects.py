"""Individual effects beside EconML's causal forest and a boosted T-learner.

    python benchmarks/effects.py [--seeds 5]

The peers assume that treatment is random given their features. They get the covariates
and the estimated residual, which makes that true here; without it they are confounded.
"""

import argparse
import time
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd

import sattjax as sj

from common import Z, describe_machine, fit_design, show

SIZES = (5000, 10_000, 20_000, 50_000)
CASES = [
    *((design, n) for design in ("paper", "paper_cate") for n in SIZES),
    ("constant", 1500),
    ("wave", 10_000),
    ("step", 10_000),
]
#: Effects that are not polynomials, put into the ``constant`` design.
OWN = {
    "wave": lambda data: 1 + np.sin(2 * data["x1"] * data["x2"]),
    "step": lambda data: np.sin(2 * data["x1"]) * (data["x2"] > 0) + data["x3"].abs(),
}


def draw(design: str, n: int, seed: int) -> pd.DataFrame:
    """One data set, with each row's true effect."""
    data = sj.simulate(n, "constant" if design in OWN else design, seed)
    if design in OWN:
        data["effect"] = OWN[design](data)
        data["y"] += (data["effect"] - 1) * (data["q"] >= 0)
    return data


def peer_effects(name: str, data: pd.DataFrame, residual: np.ndarray, cate: bool) -> np.ndarray:
    """A peer's effects at the treated rows."""
    from econml.dml import CausalForestDML
    from sklearn.ensemble import HistGradientBoostingClassifier as Classifier
    from sklearn.ensemble import HistGradientBoostingRegressor as Regressor

    x, y, treated = (
        np.column_stack([data[Z[:3]], residual]),
        data["y"].to_numpy(),
        data["q"].to_numpy() >= 0,
    )
    boosting = {"early_stopping": True, "random_state": 0}
    if name == "T-learner":
        one, zero = (Regressor(**boosting).fit(x[rows], y[rows]) for rows in (treated, ~treated))
        return one.predict(x[treated]) - zero.predict(x[treated])
    forest = CausalForestDML(
        model_y=Regressor(**boosting), model_t=Classifier(**boosting), discrete_treatment=True,
        min_samples_leaf=20, random_state=0,
    )  # fmt: skip
    features, controls = (x[:, :3], x[:, 3:]) if cate else (x, None)
    return forest.fit(y, treated, X=features, W=controls).effect(features[treated])


def measure(design: str, n: int, seed: int) -> Iterator[tuple[float, float, float]]:
    """Error, seconds and coverage, for our two learners and then the two peers."""
    data, cate = draw(design, n, seed), design == "paper_cate"
    fit, rows = fit_design(data), data[data["q"] >= 0]
    for learner in ("mlp", "spline", "forest", "T-learner"):
        start, covered = time.perf_counter(), np.nan
        if learner in ("mlp", "spline"):
            model = fit.ite(learner, residual=not cate, seed=seed)
            effects, seconds = model.effect(rows), time.perf_counter() - start
            if n <= 5000 or design in OWN:
                covered = rows["effect"].between(*model.effect_interval(rows)).mean()
        elif n > 10_000:  # The peers are left out of the largest cases, for time.
            effects, seconds = np.nan, np.nan
        else:
            effects = peer_effects(learner, data, fit.rows()["residual"].to_numpy(), cate)
            seconds = time.perf_counter() - start
        yield np.mean((effects - rows["effect"]) ** 2), seconds, covered


def table(seeds: int) -> Iterator[list[str]]:
    """One row for each case."""
    for design, n in CASES:
        found = np.array([list(measure(design, n, seed)) for seed in range(seeds)])
        error, seconds, covered = (
            found[..., 0].mean(0),
            np.median(found[..., 1], 0),
            found[:, :2, 2].mean(0),
        )
        cells = [
            "" if np.isnan(e) else f"{e:.4f} ({s:.1f} s)"
            for e, s in zip(error, seconds, strict=True)
        ]
        yield [design, f"{n:,}", *cells, *("" if np.isnan(c) else f"{c:.1%}" for c in covered)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=5)
    warnings.simplefilter("ignore")
    describe_machine()
    header = [
        "design",
        "n",
        "mlp",
        "spline",
        "causal forest",
        "T-learner",
        "mlp covers",
        "spline covers",
    ]
    show("Mean squared error on the treated", header, table(parser.parse_args().seeds))
