"""How often the checks fail falsely, how often they catch a flaw, and what they cost.

    python benchmarks/checks.py [false] [planted] [time] [memory] [--runs N] [--every K] [--rows N]

`false` runs the two lists of real tables with no effect, or every Kth case of them. `time` needs
probation.csv, in the folder that SATTJAX_DATA names.
"""

import argparse
import contextlib
import functools
import os
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import pandas as pd
from no_effect import cases

import sattjax as sj

from common import describe_machine, fit_design, in_processes, show

_cases = functools.cache(lambda path: list(cases(path)))
PROBATION = (
    "hsgrade_pct + totcredits_year1 + loc_campus1 + loc_campus2 + male + bpl_north_america"
    " + age_at_entry + english"
)
#: Each planted flaw, and the family that should catch it.
FLAWS = {
    "none": None,
    "a third of the scores within 0.2 sd below the cutoff are steered past it": "density",
    "a covariate jumps by 0.4 sd": "covariates",
    "outcomes go missing 25% of the time past the cutoff, and 10% before it": "missing",
}


@contextlib.contextmanager
def without_rdrobust() -> Iterator[None]:
    """As if it were not installed."""
    known, sys.modules["rdrobust"] = sys.modules.get("rdrobust"), None
    yield
    del sys.modules["rdrobust"]
    sys.modules.update({"rdrobust": known} if known else {})


def failures(fit: sj.Fit) -> dict[str, bool]:
    """Whether each family that made a test failed, and whether any did."""
    checks = fit.checks()
    passed = checks.tidy().dropna(subset="passed").groupby("check", sort=False)["passed"].all()
    return {"any": not checks.passed, **{name: not value for name, value in passed.items()}}


def _false(path: Path, every: int, number: int) -> dict[str, bool]:
    data, names = _cases(path)[number * every]
    return failures(sj.fit(data, "y", "q", names, method="anchored"))


def false_verdicts(options: argparse.Namespace) -> None:
    """Nobody was treated in these tables, and their cutoffs are made up."""
    found = {}
    for name in ("no-effect", "more"):
        path = Path(__file__).with_name(f"{name}-studies.csv")
        count = -(-len(_cases(path)) // options.every)
        found[path.name] = in_processes(functools.partial(_false, path, options.every), count)
    found["both"] = [case for each in found.values() for case in each]
    _show_rates("Verdicts that fail, in real tables with no effect", found)


def with_flaw(flaw: str, seed: int) -> pd.DataFrame:
    """The paper's design at 5,000 rows."""
    data, generator = sj.simulate(5000, "paper", seed), np.random.default_rng(seed + 10**6)
    chance, is_past = generator.random(len(data)), data["q"] >= 0
    if FLAWS[flaw] == "density":
        steers = ~is_past & (data["q"] > -0.2 * data["q"].std()) & (chance < 1 / 3)
        data.loc[steers, "y"] += data["effect"]
        data.loc[steers, "q"] *= -1
    elif FLAWS[flaw] == "covariates":
        data["x1"] += 0.4 * data["x1"].std() * is_past
    elif FLAWS[flaw] == "missing":
        data["y"] = data["y"].mask(chance < 0.1 + 0.15 * is_past)
    return data


def _planted(flaw: str, seed: int) -> dict[str, bool]:
    return failures(fit_design(with_flaw(flaw, seed), method="anchored"))


def planted(options: argparse.Namespace) -> None:
    """Each flaw should be caught by its own family. It may fail others too."""
    found = {flaw: in_processes(functools.partial(_planted, flaw), options.runs) for flaw in FLAWS}
    _show_rates("Verdicts that fail, with a planted flaw: `paper`, n = 5,000", found)


def _show_rates(title: str, found: dict[str, list[dict[str, bool]]]) -> None:
    rates = pd.DataFrame({name: pd.DataFrame(each).mean() for name, each in found.items()}).T
    rows = (
        [name, len(found[name]), *(f"{rate:.1%}".replace("nan%", "") for rate in row)]
        for name, row in rates.iterrows()
    )
    show(title, ["", "cases", *rates.columns], rows)


def _seconds(call: Callable[[], object]) -> float:
    start = time.perf_counter()
    call()
    return time.perf_counter() - start


def times(_: argparse.Namespace) -> None:
    """The best of a few runs, each on a new fit. A fit is the default one, by matching."""
    data = pd.read_csv(Path(os.environ["SATTJAX_DATA"], "probation.csv"))
    fit = functools.partial(sj.fit, data, "nextGPA", "X", PROBATION, treated=">")
    with tempfile.TemporaryDirectory() as folder:
        report = functools.partial(sj.Fit.report, path=Path(folder, "report.html"))
        found = {
            "A fit": min(_seconds(fit) for _ in range(3)),
            "An anchored fit": min(_seconds(lambda: fit(method="anchored")) for _ in range(3)),
        }
        for name, ask in {"checks()": sj.Fit.checks, "report()": report}.items():
            for case, context in (("without", without_rdrobust), ("with", contextlib.nullcontext)):
                with context():
                    best = min(_seconds(functools.partial(ask, fit())) for _ in range(2))
                found[f"{name}, {case} rdrobust"] = best
    rows = ([name, f"{took:.2f}", f"{took / found['A fit']:.1f}"] for name, took in found.items())
    show("Time on probation", ["", "seconds", "fits"], rows)


def _peak() -> int:
    """This process's peak memory, on Linux. getrusage would start from its parent's."""
    return int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def _peaks(rows: int) -> None:
    """Print the process's peak memory after each step."""
    fit = fit_design(sj.simulate(rows))
    print(_peak())
    with tempfile.TemporaryDirectory() as folder:
        for ask in (fit.checks, lambda: fit.report(Path(folder, "report.html"))):
            ask()
            print(_peak())


def memory(options: argparse.Namespace) -> None:
    """The peak of a new process, with rdrobust if it is installed."""
    command = [sys.executable, __file__, "peaks", "--rows", str(options.rows)]
    peaks = list(map(int, subprocess.check_output(command).split()))
    steps = zip(("A fit", "Then checks()", "Then report()"), peaks, strict=True)
    rows = ([name, f"{peak / peaks[0]:.2f}"] for name, peak in steps)
    show(f"Peak memory at {options.rows:,} rows", ["", "beside a fit's"], rows)


PARTS = {"false": false_verdicts, "planted": planted, "time": times, "memory": memory}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=list(PARTS))
    parser.add_argument("--runs", type=int, default=200)
    parser.add_argument("--every", type=int, default=1)
    parser.add_argument("--rows", type=int, default=1_000_000)
    given = parser.parse_args()
    warnings.simplefilter("ignore")
    if given.parts == ["peaks"]:
        _peaks(given.rows)
    else:
        describe_machine()
        for part in given.parts:
            PARTS[part](given)
