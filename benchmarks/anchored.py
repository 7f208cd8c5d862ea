"""The anchored method on the real tables of no_effect.py, beside adaptive and rdrobust.

    python benchmarks/anchored.py [averages] [questions] [fuzzy] [designs] [--lists LIST ...]

`averages` plants effects that vary along the score, and `fuzzy` plants three kinds of take-up.
`designs` is simulated. Both lists are pooled, and errors are means, with each capped at 1.
"""

import argparse
import functools
import itertools
import warnings
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from no_effect import Record, cases, comparison_group, halves, happened, holds_zero, planted
from scipy.special import expit

import sattjax as sj

from common import describe_machine, fit_design, in_processes, show

METHODS = ("anchored", "adaptive")
#: The effect at the cutoff, and how far the treated rows' mean effect lies from it, either way.
SLOPES = {
    "no effect": (0, [0]),
    "1, then 1 ± 0.5": (1, [0.5, -0.5]),
    "0, then ± 0.4": (0, [0.4, -0.4]),
}


def averages(data: pd.DataFrame, names: list[str]) -> Iterator[Record]:
    """The ATT and the effect at the cutoff. The latter counts only where rdrobust answers."""
    along = data["q"] / data["q"][data["q"] >= 0].mean()
    for what, (jump, gaps) in SLOPES.items():
        for gap in gaps:
            fit = sj.fit(planted(data, jump + gap * along), "y", "q", names, method="anchored")
            yield from holds_zero(f"{what}: anchored ATT", lambda fit=fit: fit, jump + gap)
            if theirs := list(holds_zero(f"{what}: rdrobust", fit.local, jump)):
                yield from holds_zero(f"{what}: at_cutoff", fit.at_cutoff, jump)
                yield from theirs
            advice = " ".join(fit.summary().split())
            doubted = "answers conflict" in advice or "seems to vary" in advice
            yield happened(f"{what}: the summary doubts the anchored row", doubted)


def questions(data: pd.DataFrame, names: list[str]) -> Iterator[Record]:
    """Every further question, under both methods."""
    q, controls = data["q"], np.mean(data["q"] < 0)
    lower = min(q.quantile(controls - 0.1), q[q < 0].max())
    higher = max(q.quantile(controls + 0.1), 1.000001 * q[q > 0].min())
    group = comparison_group(data, names)
    for method in METHODS:
        refit = functools.partial(sj.fit, data, "y", "q", method=method)
        fit = refit(names)
        asked = {
            "the ATT": functools.partial(refit, names),
            "with no covariates": refit,
            "the untreated": functools.partial(refit, names, estimand="atu"),
            "everyone": functools.partial(refit, names, estimand="ate"),
            "a tenth more treated": functools.partial(fit.move_cutoff, lower),
            "a tenth fewer treated": functools.partial(fit.move_cutoff, higher),
        }
        if group is not None:
            rest = [name for name in names if name != group]
            asked["with comparison rows"] = functools.partial(refit, rest, comparison=group)
        for name, find in asked.items():
            yield from holds_zero(f"{name}, {method}", find)
        kinds = {"groups": False} | ({"groups at the cutoff": True} if method == "anchored" else {})
        for high, (name, at_cutoff) in itertools.product(halves(data, names), kinds.items()):
            try:
                table = fit.effect_by(high, at_cutoff=at_cutoff)
            except sj.DataError:
                continue
            if len(table) == 2:
                yield happened(f"{name}, {method}: a false difference", table["p.equal"][0] < 0.05)
            for _, row in table.iterrows():
                yield from holds_zero(f"{name}, {method}", row.copy)


def fuzzy(data: pd.DataFrame, names: list[str]) -> Iterator[Record]:
    """An effect of 0.5. A row's rank is counted from the last control's, as a share of the rows."""
    eligible, rank = data["q"] >= 0, data["q"].rank(pct=True)
    rank -= rank[~eligible].max()
    chances = {
        "only the eligible": 0.6 * eligible,
        "near misses": np.where(eligible, 0.9, 0.4 * (rank > -0.05)),
        "a rising chance": 0.5 * expit(8 * rank) + 0.4 * eligible,
    }
    draw = np.random.default_rng(len(data)).random(len(data))
    for (what, chance), method in itertools.product(chances.items(), METHODS):
        rows = data.assign(took=1 * (draw < chance), y=data["y"] + 0.5 * (draw < chance))
        options = {"treatment": "took", "fuzzy": True, "method": method}
        find = functools.partial(sj.fit, rows, "y", "q", names, **options)
        yield from holds_zero(f"{what}, {method}", find, 0.5)


def _simulated(seed: int) -> list[Record]:
    """3,000 rows of each design. In clusters, groups of 30 rows share a shock."""
    found, generator = [], np.random.default_rng([seed, 1])
    for design in ("paper", "nonlinear", "constant", "few_treated", "weak_overlap", "curved"):
        data = sj.simulate(3000, design, seed)
        data["g"] = np.arange(3000) % 100
        shocked = data.assign(y=data["y"] + 0.5 * generator.normal(size=100)[data["g"]])
        for name, rows, cluster in ((design, data, None), (f"{design}, in clusters", shocked, "g")):
            find = functools.partial(fit_design, rows, method="anchored", cluster=cluster)
            found += holds_zero(name, find, data.attrs["att"])
    # Take-up goes with the outcome's noise, and the rule raises it by only 0.05.
    data, taste = sj.simulate(3000, "constant", seed), generator.random(3000)
    data["took"] = 1 * (taste < 0.3 + 0.05 * (data["q"] >= 0))
    data["y"] += data["took"] - (data["q"] >= 0) - 2 * taste
    for method in METHODS:
        find = functools.partial(fit_design, data, treatment="took", fuzzy=True, method=method)
        found += holds_zero(f"a first stage of 0.05, {method}", find, 1.0)
    return found


PARTS = {part.__name__: part for part in (averages, questions, fuzzy)}


@functools.cache
def _cases(paths: tuple[Path, ...]) -> list[tuple[pd.DataFrame, list[str]]]:
    return [case for path in paths for case in cases(path)]


def _run(part: str, paths: tuple[Path, ...], case: int) -> list[Record]:
    return list(PARTS[part](*_cases(paths)[case]))


def report(title: str, found: list[list[Record]]) -> None:
    """A table of the records of many cases."""
    records = pd.DataFrame(itertools.chain(*found), columns=["what", "hit", "width", "error"])
    rows = (
        [
            what,
            len(each),
            f"{each['hit'].mean():.1%}",
            f"{each['width'].median():.3f}".replace("nan", ""),
            f"{each['error'].clip(upper=1).mean():.3f}".replace("nan", ""),
        ]
        for what, each in records.groupby("what")
    )
    show(title, ["", "count", "rate", "median width", "mean error"], rows)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=[*PARTS, "designs"])
    parser.add_argument("--lists", nargs="+", type=Path)
    parser.add_argument("--samples", type=int, default=300, help="of each simulated design")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    describe_machine()
    usual = [Path(__file__).with_name(f"{name}-studies.csv") for name in ("no-effect", "more")]
    lists = tuple(options.lists or usual)
    for name in options.parts:
        if name == "designs":
            report("Simulated designs", in_processes(_simulated, options.samples))
        else:
            report(name, in_processes(functools.partial(_run, name, lists), len(_cases(lists))))
