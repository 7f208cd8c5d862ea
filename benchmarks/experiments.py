"""Randomised experiments cut into cutoff designs, so that the true effect is known and not zero.

    python benchmarks/experiments.py [averages] [variation] [individual] [no_effect]
                                     [--folders FOLDER ...] [--seed N] [--each]

A folder holds experiments and their index.csv. By default these are `experiments` and `more-
experiments`, inside the folder that SATTJAX_DATA names. Each experiment gives four designs: its top
or bottom half or quarter of the score is declared treated. A design keeps the treated arm's rows on
that side, and the control arm's on the other. The truth comes from the control arm's rows on the
treated side, which the design never sees. All figures are in standard deviations of the control
arm's outcome.

`variation` measures how the experiments' own effects vary along their scores.
`no_effect` runs the two least-squares peers on the tables of no_effect.py.
`individual` trains on one half of the rows or clusters, and judges the predictions on the other
half's two arms. Its causal forest is left out unless EconML is installed.
"""

import argparse
import functools
import importlib.util
import os
import sys
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from no_effect import cases, causal_forest

import sattjax as sj

from common import cuts, describe_machine, in_processes, show

LEARNERS = {
    "Anchored network": ("anchored", "mlp"),
    "Adaptive network": ("adaptive", "mlp"),
    "Adaptive spline": ("adaptive", "spline"),
    "Robust network": ("robust", "mlp"),
    "Matching network": ("matching", "mlp"),
}


class Experiment(NamedTuple):
    """Both arms, with the columns y, q and arm. A design treats the rows with q >= 0."""

    name: str
    data: pd.DataFrame
    covariates: list[str]
    cluster: str | None

    @property
    def design(self) -> pd.DataFrame:
        """The rows that a rule at the cutoff would have left to be seen."""
        return self.data[self.data["arm"] == (self.data["q"] >= 0)]

    def fit(self, method: str, covariates: bool = True) -> sj.Fit:
        """Of the design."""
        names = self.covariates if covariates else None
        return sj.fit(self.design, "y", "q", names, method=method, cluster=self.cluster)


class Interval(NamedTuple):
    """An estimate with its 95% interval."""

    estimate: float
    low: float
    high: float


@functools.cache
def experiments(folders: tuple[Path, ...], seed: int) -> list[Experiment]:
    """Each experiment under each of the four rules, with its larger arm thinned at random."""
    found = []
    indexes = ((folder, pd.read_csv(folder / "index.csv")) for folder in folders)
    for folder, study in ((f, study) for f, index in indexes for study in index.itertuples()):
        table = pd.read_csv(folder / f"{study.name}.csv")
        arm = table[study.arm] == 1
        data = pd.get_dummies(table[study.covariates.split()], drop_first=True).astype(float)
        names, cluster = list(data), None if pd.isna(study.cluster) else study.cluster
        data = data.assign(y=table[study.outcome] / table[study.outcome][~arm].std(), arm=arm)
        if cluster:
            data[cluster] = table[cluster]
        data = data.groupby("arm").sample(min(arm.sum(), (~arm).sum()), random_state=seed)
        for rule, q in cuts(table[study.score][data.index]):
            found.append(Experiment(f"{study.name}, {rule}", data.assign(q=q), names, cluster))
    return found


def weighted_sum(weights: np.ndarray, y: Any, errors: np.ndarray, clusters: Any) -> Interval:
    """The estimate with these outcome weights, and its sandwich interval."""
    values = pd.Series(weights * errors)
    sums = values if clusters is None else values.groupby(np.asarray(clusters)).sum()
    estimate, reach = weights @ y, 1.96 * np.linalg.norm(sums)
    return Interval(estimate, estimate - reach, estimate + reach)


def regression_on_controls(experiment: Experiment, rows: pd.DataFrame) -> Interval:
    """The treated rows' mean error from the others' regression on the covariates and the score."""
    treated, y = rows["arm"].to_numpy(), rows["y"].to_numpy()
    terms = np.column_stack([np.ones(len(rows)), rows[[*experiment.covariates, "q"]]])
    solver = np.linalg.pinv(terms * ~treated[:, None])
    share, errors = treated / treated.sum(), y - terms @ (solver @ y)
    errors -= treated * (share @ errors)
    return weighted_sum(share - share @ terms @ solver, y, errors, rows.get(experiment.cluster))


def truth(experiment: Experiment) -> Interval:
    """From both arms on the treated side, where they were randomised."""
    return regression_on_controls(experiment, experiment.data[experiment.data["q"] >= 0])


def regression_on_all(experiment: Experiment) -> Interval:
    """The coefficient of treatment, beside the covariates and the score."""
    rows = experiment.design
    terms = np.column_stack([rows["arm"], np.ones(len(rows)), rows[[*experiment.covariates, "q"]]])
    solver, y = np.linalg.pinv(terms.astype(float)), rows["y"].to_numpy()
    return weighted_sum(solver[0], y, y - terms @ (solver @ y), rows.get(experiment.cluster))


def interval(find: Callable[[], Any]) -> Interval | None:
    """That of a fit or a contrast, unless it is refused."""
    try:
        found = find()
    except sj.DataError as error:
        print(f"Refused: {error}", file=sys.stderr)
        return None
    return Interval(found.estimate, *found.confint())


def estimates(folders: tuple[Path, ...], seed: int, number: int) -> dict[str, Interval | None]:
    """The truth of one design, and each method's answer."""
    experiment = experiments(folders, seed)[number]
    fit = functools.cache(experiment.fit)
    return {
        "Truth": truth(experiment),
        "Least squares on the controls": regression_on_controls(experiment, experiment.design),
        "Least squares with one effect for all": regression_on_all(experiment),
        "Matching": interval(lambda: fit("matching")),
        "Robust": interval(lambda: fit("robust")),
        "Adaptive": interval(lambda: fit("adaptive")),
        "Adaptive, with no covariates": interval(lambda: fit("adaptive", covariates=False)),
        "Anchored": interval(lambda: fit("anchored")),
        "Anchored, with no covariates": interval(lambda: fit("anchored", covariates=False)),
        "Pooled": interval(lambda: fit("adaptive").pooled()),
        "rdrobust, at the cutoff": interval(lambda: fit("robust").local()),
    }


def averages(folders: tuple[Path, ...], seed: int, each: bool) -> None:
    """Coverage, width, error and effects found, for each method."""
    names = [experiment.name for experiment in experiments(folders, seed)]
    found = in_processes(functools.partial(estimates, folders, seed), len(names))
    truths, rows = [answers.pop("Truth") for answers in found], []
    for method in found[0]:
        pairs = [(t, a[method]) for t, a in zip(truths, found, strict=True) if a[method]]
        true, own = (pd.DataFrame(part) for part in zip(*pairs, strict=True))
        covered = true["estimate"].between(own["low"], own["high"])
        positive, negative = true["low"] > 0, true["high"] < 0
        seen = (positive & (own["low"] > 0)) | (negative & (own["high"] < 0))
        rows.append(
            [
                method,
                f"{covered.sum()} of {len(own)}",
                f"{(own['high'] - own['low']).median():.2f}",
                f"{(own['estimate'] - true['estimate']).abs().clip(upper=1).mean():.3f}",
                f"{seen.sum()} of {(positive | negative).sum()}",
            ]
        )
    header = ["", "covers", "median width", "mean error, each capped at 1", "effects found"]
    show("The effect on the treated", header, rows)
    if each:
        show("Each design", ["", "Truth", *found[0]], _listed(names, truths, found))


def _listed(
    names: list[str], truths: list[Any], found: list[dict[str, Any]]
) -> Iterator[list[str]]:
    for name, true, answers in zip(names, truths, found, strict=True):
        cells = (
            "{:.2f} ({:.2f}, {:.2f})".format(*a) if a else "" for a in (true, *answers.values())
        )
        yield [name, *cells]


def effect_and_slope(experiment: Experiment) -> tuple[float, float, float]:
    """The mean effect in both arms' rows, and its slope for one sd of the score with its error."""
    rows = experiment.data
    arm, score = rows["arm"] - rows["arm"].mean(), (rows["q"] - rows["q"].mean()) / rows["q"].std()
    terms = np.column_stack(
        [arm, arm * score, np.ones(len(rows)), score, rows[experiment.covariates]]
    )
    solver, y = np.linalg.pinv(terms.astype(float)), rows["y"].to_numpy()
    slope = weighted_sum(solver[1], y, y - terms @ (solver @ y), rows.get(experiment.cluster))
    return solver[0] @ y, slope.estimate, (slope.high - slope.estimate) / 1.96


def variation(folders: tuple[Path, ...], seed: int, each: bool) -> None:
    """Fit the slopes as normal, with a log-normal scale whose median is hypot(a, b * effect)."""
    from scipy.stats import norm

    whole = experiments(folders, seed)[::4]
    effect, slope, error = np.transpose([effect_and_slope(one) for one in whole])
    least, per_size = np.linspace(0, 0.1, 21), np.linspace(0, 0.6, 61)
    median = np.hypot(least[:, None, None], per_size[None, :, None] * effect)
    scale = median[..., None] * np.exp(norm.ppf(np.linspace(0.005, 0.995, 100)))
    density = norm.pdf(slope[:, None], scale=np.hypot(scale, error[:, None])).mean(axis=-1)
    likelihood = np.log(density).sum(axis=-1)
    rows = []
    for name, values, other in (("a", least, 1), ("b", per_size, 0)):
        profile = likelihood.max(axis=other)
        held = values[profile > profile.max() - 1.92]
        rows.append([name, f"{values[profile.argmax()]:.3f}", f"{held[0]:.3f} to {held[-1]:.3f}"])
    show(f"How effects vary, in {len(whole)} experiments", ["", "likeliest", "95% interval"], rows)
    if each:
        figures = zip(whole, effect, slope, error, strict=True)
        listed = ([e.name.partition(",")[0], *(f"{v:.3f}" for v in own)] for e, *own in figures)
        show("Each experiment", ["", "effect", "slope", "its standard error"], listed)


def excess_error(experiment: Experiment, rows: pd.DataFrame, predicted: np.ndarray) -> float:
    """The predictions' mean squared error, less that of giving everyone the mean effect.

    With f the centred predictions and b the slope of the true effects on them, that is
    var(f) (1 - 2 b). The arms were randomised in these rows, so a regression gives b.
    """
    if (spread := predicted.std()) < 1e-9:
        return 0.0
    f, arm = (predicted - predicted.mean()) / spread, rows["arm"] - rows["arm"].mean()
    terms = [np.ones(len(rows)), rows[[*experiment.covariates, "q"]], f, arm, arm * f]
    slope = np.linalg.lstsq(np.column_stack(terms), rows["y"], rcond=1e-9)[0][-1] / spread
    return float(spread**2 * (1 - 2 * slope))


def predictions(trained: Experiment, rows: pd.DataFrame) -> Iterator[tuple[str, np.ndarray]]:
    """Each method's effects at these rows, unless it is refused."""
    yield "One effect for all", np.full(len(rows), trained.fit("adaptive").estimate)
    for name, (method, learner) in LEARNERS.items():
        try:
            yield name, trained.fit(method).ite(learner).effect(rows)
        except sj.DataError as error:
            print(f"Refused: {error}", file=sys.stderr)
    if importlib.util.find_spec("econml"):
        forest = causal_forest(trained.design, trained.covariates)
        yield "Causal forest", forest.effect(rows[trained.covariates].to_numpy())


def at_the_median(folders: tuple[Path, ...], seed: int) -> list[Experiment]:
    """The designs that treat a half."""
    return [each for each in experiments(folders, seed) if each.name.endswith("half")]


def excess_errors(folders: tuple[Path, ...], seed: int, number: int) -> pd.Series:
    """Each method's in one design, as a mean over the two halves."""
    experiment = at_the_median(folders, seed)[number]
    data, found = experiment.data, []
    unit = pd.factorize(data[experiment.cluster] if experiment.cluster else data.index)[0]
    half = np.random.default_rng(seed).permutation(unit.max() + 1)[unit] % 2
    for which in (0, 1):
        trained = experiment._replace(data=data[half == which])
        rows = data[(half != which) & (data["q"] >= 0)]
        found.append({n: excess_error(experiment, rows, f) for n, f in predictions(trained, rows)})
    return pd.DataFrame(found).mean()


def individual(folders: tuple[Path, ...], seed: int, each: bool) -> None:
    """The excess error of individual effects. Below zero, they beat one effect for all."""
    names = [experiment.name for experiment in at_the_median(folders, seed)]
    found = in_processes(functools.partial(excess_errors, folders, seed), len(names))
    table = pd.DataFrame(found, index=names)
    rows = (
        [
            method,
            f"{(errors > 0.01).sum()} of {errors.count()}",
            *(f"{value:.4f}" for value in errors.agg(["mean", "max", "min"])),
        ]
        for method, errors in table.items()
    )
    show("Excess error of individual effects", ["", "over 0.01", "mean", "worst", "best"], rows)
    if each:
        show("Each design", ["", *table], table.map("{:.4f}".format).itertuples())


def no_effect(*_: Any) -> None:
    """How often least squares holds zero where nobody was treated."""
    lists = (Path(__file__).with_name(f"{name}-studies.csv") for name in ("no-effect", "more"))
    designs = [
        Experiment("", data.assign(arm=data["q"] >= 0), names, None)
        for path in lists
        for data, names in cases(path)
    ]
    peers = {
        "on the controls": [regression_on_controls(each, each.data) for each in designs],
        "with one effect for all": list(map(regression_on_all, designs)),
    }
    rows = (
        [name, f"{np.mean([each.low <= 0 <= each.high for each in found]):.1%}"]
        for name, found in peers.items()
    )
    show(f"Least squares, in {len(designs)} cases with no effect", ["", "covers"], rows)


PARTS = {part.__name__: part for part in (averages, variation, individual, no_effect)}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--folders", "--folder", type=Path, nargs="+")
    parser.add_argument("--seed", type=int, default=0, help="thins and halves the data")
    parser.add_argument("--each", action="store_true", help="list every design too")
    options = parser.parse_args()
    if options.folders is None and "SATTJAX_DATA" not in os.environ:
        parser.error("Give --folders, or set SATTJAX_DATA. docs/validation.md lists the data.")
    warnings.simplefilter("ignore")
    describe_machine()
    usual = (
        Path(os.environ.get("SATTJAX_DATA", ""), n) for n in ("experiments", "more-experiments")
    )
    folders = tuple(options.folders or usual)
    for name in options.parts:
        PARTS[name](folders, options.seed, options.each)
