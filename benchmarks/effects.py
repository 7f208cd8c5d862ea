"""Individual effects beside EconML's causal forest and a boosted T-learner.

    python benchmarks/effects.py [errors] [validation] [robust] [adaptive] [targeting] [cost]
                                 [--seeds 5] [--samples 600] [--rows 1000000]

The peers assume that treatment is random given their features. They get the covariates
and the estimated residual, which makes that true here; without it they are confounded.
They are skipped unless EconML is installed.
"""

import argparse
import functools
import importlib.util
import itertools
import multiprocessing
import time
import warnings
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import accuracy
import numpy as np
import pandas as pd
import speed

import sattjax as sj
from sattjax._effects import validation as halvings

from common import Z, describe_machine, fit_design, in_processes, show

PEERS = importlib.util.find_spec("econml") is not None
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


def measure(design: str, n: int, seed: int) -> Iterator[tuple[float, ...]]:
    """Error, coverage and width, for our two learners and then the two peers."""
    data, cate = draw(design, n, seed), design == "paper_cate"
    fit, rows = fit_design(data), data[data["q"] >= 0]
    for learner in ("mlp", "spline", "forest", "T-learner"):
        covered, width = np.nan, np.nan
        if learner in ("mlp", "spline"):
            model = fit.ite(learner, residual=not cate, seed=seed)
            effects = model.effect(rows)
            if n <= 5000 or design in OWN:
                low, high = model.effect_interval(rows)
                covered, width = rows["effect"].between(low, high).mean(), np.mean(high - low)
        elif n > 10_000 or not PEERS:  # They are left out of the largest cases, for time.
            effects = np.nan
        else:
            effects = peer_effects(learner, data, fit.rows()["residual"].to_numpy(), cate)
        yield np.mean((effects - rows["effect"]) ** 2), covered, width


def table(seeds: int) -> Iterator[list[str]]:
    """One row for each case."""
    for design, n in CASES:
        found = np.array([list(measure(design, n, seed)) for seed in range(seeds)])
        errors = (f"{error:.4f}".replace("nan", "") for error in found[..., 0].mean(0))
        intervals = (
            "" if np.isnan(c) else f"{c:.1%} / {w:.2f}" for c, w in found[:, :2, 1:].mean(0)
        )
        yield [design, f"{n:,}", *errors, *intervals]


def rejects(design: str, n: int, learner: str, seed: int) -> bool:
    """Whether the test of varying effects rejects at 5%."""
    data = accuracy.draw(design, seed, n)
    fit = fit_design(data, repeats=4, cluster="cluster" if "cluster" in data else None)
    return fit.ite(learner, seed=seed).validate().p_value < 0.05


def validation(samples: int) -> Iterator[list[str]]:
    """One row for each design. A strong effect needs fewer samples."""
    cases = ("constant", 1500, samples), ("80 clusters", 1500, samples), ("paper", 5000, 40)
    for design, n, count in cases:
        runs = (functools.partial(rejects, design, n, learner) for learner in ("mlp", "spline"))
        rates = (f"{np.mean(in_processes(run, count)):.1%}" for run in runs)
        yield [design, f"{n:,}", f"{count:,}", *rates]


def price(seeds: int) -> Iterator[list[str]]:
    """What allowing for drift costs where the model is exactly right."""

    def one(design: str, method: str, learner: str, seed: int) -> list[float]:
        data = draw(design, 5000, seed)
        model, rows = fit_design(data, method=method).ite(learner, seed=seed), data[data["q"] >= 0]
        low, high = model.effect_interval(rows)
        error = np.mean((model.effect(rows) - rows["effect"]) ** 2)
        return [error, rows["effect"].between(low, high).mean(), np.mean(high - low)]

    for design, learner in itertools.product(("paper", "wave"), ("mlp", "spline")):
        cells = (
            "{:.4f} / {:.1%} / {:.2f}".format(
                *np.mean([one(design, method, learner, seed) for seed in range(seeds)], axis=0)
            )
            for method in ("smooth", "robust")
        )
        yield [design, learner, *cells]


def robust_rejects(learner: str, seed: int) -> bool:
    """Whether the robust test finds that the effects vary on ``paper``."""
    fit = fit_design(sj.simulate(5000, "paper", seed), method="robust")
    return fit.ite(learner, seed=seed).validate().p_value < 0.05


def shrinking(seeds: int) -> Iterator[list[str]]:
    """What the adaptive network's shrinkage costs where the effects truly vary."""

    def error(design: str, method: str, seed: int) -> float:
        data = draw(design, 5000, seed)
        model, rows = fit_design(data, method=method).ite(seed=seed), data[data["q"] >= 0]
        return float(np.mean((model.effect(rows) - rows["effect"]) ** 2))

    for design in ("paper", "wave", "step"):
        robust, adaptive = (
            np.mean([error(design, method, seed) for seed in range(seeds)])
            for method in ("robust", "adaptive")
        )
        yield [design, f"{robust:.4f}", f"{adaptive:.4f}", f"{adaptive / robust:.2f}"]


def targeting(seed: int) -> dict[str, float]:
    """On ``paper``, with a feature of pure noise: the importance, and the gains' intervals."""
    data = sj.simulate(5000, "paper", seed)
    data["noise"] = np.random.default_rng([seed, 1]).normal(size=len(data))
    model = fit_design(data, method="adaptive").ite(features=[*Z[:3], "noise"], seed=seed)
    # The true gain is that of the held-out rows under their ranking, which the result omits.
    with mock.patch.object(halvings, "_gains", wraps=halvings._gains) as spy:
        table = model.validate().targeting(cost=1.0)
    test = spy.call_args.args[0]
    net = data["effect"].to_numpy()[test.held_out][np.argsort(-test.predicted[test.held_out])] - 1
    gain = np.interp(table["share"] * len(net), np.arange(len(net)) + 1, net.cumsum()) / len(net)
    covers = table["conf.low"].le(gain) & table["conf.high"].ge(gain)
    lead = gain - gain[-1]
    jointly = covers & table["advantage.low"].le(lead) & table["advantage.high"].ge(lead)
    importance = model.importance().set_index("term")["importance"]
    return {
        "x1 is the most important": importance.index[0] == "x1",
        "The importance of noise": importance["noise"],
        "A share's interval holds its true gain": covers.mean(),
        "Every interval holds at once": jointly.all(),
        "Some share is found to beat all and nobody": table["finding"].any(),
    }


def training_times(n: int) -> list[str]:
    """The least of three times for each method's network, taken in turn, after compiling."""
    data = sj.simulate(n, "paper")
    fits, times = [fit_design(data, method=method) for method in ("robust", "adaptive")], []
    for fit in fits * 4:
        start = time.perf_counter()
        fit.ite()
        times.append(time.perf_counter() - start)
    robust, adaptive = np.reshape(times, (4, 2))[1:].min(axis=0)
    return [f"{n:,}", f"{robust:.2f} s", f"{adaptive:.2f} s", f"{adaptive / robust:.2f}"]


def peaks(n: int) -> list[list[str]]:
    """The most memory that this process has held, after each step on an adaptive fit."""
    warnings.simplefilter("ignore")
    data = sj.simulate(n, "paper")
    fit = functools.cache(lambda: fit_design(data, method="adaptive"))
    model, found = functools.cache(lambda: fit().ite()), []
    steps = {
        "fit": fit,
        "ite": model,
        "effect": lambda: model().effect(data[data["q"] >= 0]),
        "importance": lambda: model().importance(),
        "validate and targeting": lambda: model().validate().targeting(),
    }
    for name, step in steps.items():
        step()
        found.append([name, f"{speed.peak_bytes() / 1e9:.2f} GB"])
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts",
        nargs="*",
        default=["errors", "validation", "robust", "adaptive", "targeting", "cost"],
    )
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--samples", type=int, default=600)
    parser.add_argument("--rows", type=int, default=1_000_000, help="the most, for cost")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    describe_machine()
    if "errors" in options.parts:
        header = ["design", "n", "mlp", "spline", "causal forest", "T-learner"]
        header += ["mlp covers / width", "spline covers / width"]
        show("Mean squared error on the treated", header, table(options.seeds))
    if "validation" in options.parts:
        header = ["design", "n", "samples", "mlp", "spline"]
        show("The test of varying effects rejects", header, validation(options.samples))
    if "robust" in options.parts:
        header = ["design", "learner", "smooth", "robust"]
        show("Error / coverage / width, n = 5,000", header, price(options.seeds))
        for learner in ("mlp", "spline"):
            rate = np.mean(in_processes(functools.partial(robust_rejects, learner), 40))
            print(
                f"Robust validation of the {learner} on paper rejects in {rate:.0%} of 40 samples."
            )
    if "adaptive" in options.parts:
        header = ["design", "robust", "adaptive", "ratio"]
        show("The network's mean squared error, n = 5,000", header, shrinking(options.seeds))
    if "targeting" in options.parts:
        found = pd.DataFrame(in_processes(targeting, 10 * options.seeds)).astype(float)
        rows = found.agg(["mean", "min", "max"]).T.map("{:.1%}".format).itertuples()
        show(f"`paper`, n = 5,000, {len(found)} samples", ["", "mean", "least", "most"], rows)
    if "cost" in options.parts:
        times = (training_times(options.rows // part) for part in (200, 10))
        show("Training the network", ["n", "robust", "adaptive", "ratio"], times)
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as fresh:
            held = fresh.submit(peaks, options.rows).result()
        show(f"Peak memory, n = {options.rows:,}", ["after", "peak"], held)
