"""Every public question, under every method, before and after changes that should not matter.

The questions are found from the classes of the results. SATTJAX_FUZZ_SECONDS gives each method
that long, with random sets of changes.
"""

import copy
import functools
import inspect
import itertools
import numbers
import random
import re
import warnings
from collections.abc import Mapping

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.axes import Axes
from scipy.special import ndtri

import sattjax as sj
from sattjax._diagnostics import local
from sattjax.core._methods import METHODS

from changes import CHANGES, LEVELS, draw
from helpers import fuzz_rounds

RULES = ["by site", "continuous", "subtracted", "whole points"]
#: The chances of some options in each study of a short run. Only sharp designs answer some
#: questions and only fuzzy ones others, and the ATE is slow.
SHORT = [{"fuzzy": 0, "estimand": 0}, {"fuzzy": 1, "estimand": 0}]


def call(*args, **kwargs):
    return args, kwargs


def plain(case):
    return [call()]


def new_rows(case):
    return [call(case.frame.sort_index().head(30))]


def to_file(case):
    return [call("written")]


def by_kind(case):
    return [
        call(case.name("kind")),
        call(case.name("kind"), versus=case.name("middle"), joint=True),
    ]


def with_cost(case):
    return [call(0.5 * case.unit("wage"))]


#: For each method of a public class, the calls to make. None means that it gives no figure.
#: A name alone serves every class that has no entry of its own. Attributes need no entry.
ARGUMENTS = {
    **dict.fromkeys(["confint", "tidy", "summary", "total_confint", "plot", "importance"], plain),
    **dict.fromkeys(["robust", "pooled", "sensitivity", "breakdown", "at_cutoff"], plain),
    **dict.fromkeys(["first_stage", "intention_to_treat", "coefficients", "rows"], plain),
    **dict.fromkeys(["diagnostics", "balance", "placebo", "compare_constant", "validate"], plain),
    **dict.fromkeys(["plot_overlap", "plot_balance", "plot_drift", "plot_sensitivity"], plain),
    **dict.fromkeys(["plot_effect_by_score", "plot_cutoffs"], plain),
    **dict.fromkeys(["best_cutoff", "targeting", "plot_targeting"], with_cost),
    **dict.fromkeys(["effect", "effect_interval"], new_rows),
    **dict.fromkeys(["save", "report"], to_file),
    **dict.fromkeys(["get", "items", "keys", "values", "to_list"]),
    **dict.fromkeys(["to_html", "to_latex", "to_markdown"]),
    # Together they give what ``effect`` does, in columns that follow the order of the features.
    **dict.fromkeys(["EffectModel.function", "EffectModel.inputs", "EffectModel.network"]),
    "EffectModel.plot": lambda case: [call(case.name("age"))],
    "effect_by": by_kind,
    "plot_effect_by": lambda case: by_kind(case)[:1],
    "effect_on": lambda case: [call([case.name("age"), case.name("other")])],
    "effect_by_score": lambda case: [call(4, joint=True), call(3, cumulative=True)],
    "move_cutoff": lambda case: [
        call(case.name("moved") if case.by_site else case.score(case.options["cutoff"] + 2))
    ],
    "shift_cutoff": lambda case: [call(round(by * case.unit("mark"), 9)) for by in (3, -2)],
    "local": lambda case: [call(bandwidth=round(5 * abs(case.unit("mark")), 9), kernel="uniform")],
    "most_influential": lambda case: [call(1)],
    "bootstrap": lambda case: [call(20, "wild")],
    # A network's starting weights follow the order of the features.
    "ite": lambda case: [call("spline")],
    "checks": lambda case: [call(placebo_outcomes=[case.name("before")])],
}
#: The methods that each round calls, in turn. Figures and refits take most of the time.
CHEAP = "(?!plot|checks|report|most_influential).*"
ASKED = [".*", "first_stage|intention_to_treat|tidy|confint|effect_by", CHEAP, CHEAP, CHEAP]


def public_names(kind):
    names = {*dir(kind), *getattr(kind, "__dataclass_fields__", ())}
    return sorted(name for name in names if name[0] != "_" and not hasattr(str, name))


def arguments_of(kind, name):
    for key in (f"{kind.__name__}.{name}", name):
        if key in ARGUMENTS:
            return ARGUMENTS[key]
    assert not inspect.isfunction(getattr(kind, name, None)), (
        f"{kind.__name__}.{name} is new. List the arguments to call it with in ARGUMENTS, in "
        "tests/test_every_question.py."
    )
    return "an attribute"


def test_every_public_method_has_its_arguments_listed():
    kinds = [kind for name in sj.__all__ if inspect.isclass(kind := getattr(sj, name))]
    assert sj.Fit in kinds
    for kind in kinds:
        for name in () if issubclass(kind, Exception) else public_names(kind):
            arguments_of(kind, name)


def test_a_new_method_is_noticed():
    class Fit(sj.Fit):
        def novelty(self): ...

    with pytest.raises(AssertionError, match=r"Fit\.novelty is new.*ARGUMENTS"):
        [arguments_of(Fit, name) for name in public_names(Fit)]


def attempt(question):
    """The answer or the fact of a refusal, and how many warnings came with it."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        warnings.simplefilter("error", RuntimeWarning)
        try:
            answer = question()
        except sj.DataError:
            answer = {"refused": 1}
    notes = [w for w in caught if issubclass(w.category, UserWarning)]
    return answer, sum("Dropped from" not in str(note.message) for note in notes)


def figures(answer, case, asked, path=""):
    """Every number in an answer, and in the answers of its own methods, each with its path."""
    parts = {}
    if isinstance(answer, numbers.Real | np.bool_ | np.ndarray):
        yield path, np.asarray(answer, float)
    elif isinstance(answer, pd.DataFrame):
        parts = table_figures(answer, case)
    elif isinstance(answer, Axes):
        is_sideways = re.search(r"plot_effect_by\b|Fits.plot|checks.*plot", path)
        parts = {"span": np.ptp(answer.get_xlim() if is_sideways else answer.get_ylim())}
        plt.close("all")
    elif isinstance(answer, dict | tuple):
        parts = answer if isinstance(answer, dict) else dict(enumerate(answer))
    elif type(answer).__module__.startswith("sattjax") and not isinstance(answer, str):
        for name in public_names(type(answer)):
            listed = arguments_of(type(answer), name)
            if listed == "an attribute":
                parts[name] = attempt(functools.partial(getattr, answer, name))[0]
            elif listed and re.fullmatch(asked, name):
                for i, (args, kwargs) in enumerate(listed(case)):
                    ask = functools.partial(getattr(answer, name), *args, **kwargs)
                    parts[f"{name}({i})"], parts[f"{name}({i}) warnings"] = attempt(ask)
                if name == "save" and not isinstance(answer, Mapping):
                    parts["loaded"] = reloaded(case)
    for name, part in parts.items():
        yield from figures(part, case, asked, f"{path}.{name}")


def reloaded(case):
    loaded = sj.load("written")
    ask = getattr(loaded, "tidy", None) or functools.partial(loaded.effect, *new_rows(case)[0][0])
    return attempt(ask)[0]


def table_figures(table, case):
    """The numbers of a table, with its rows in an order that no change affects."""
    if "shift" in table:  # A mirrored score reverses the candidates, and the ends of each bin.
        table = table.iloc[:: int(np.sign(case.unit("mark")))].reset_index(drop=True)
    if "score.low" in table:
        width = table["score.high"] - table["score.low"]
        table = table.drop(columns=["term", "score.low", "score.high"]).assign(width=width)
    if "conf.low" in table:  # A slope's interval turns round with its term.
        low, high = table["conf.low"], table["conf.high"]
        table = table.drop(columns=[low.name, high.name]).assign(ends=low + high, reach=high - low)
    if "p.value" in table:  # A p-value magnifies its statistic's rounding, and hides its tail.
        table = table.assign(**{"p.value": ndtri(table["p.value"].clip(lower=1e-12) / 2)})
    if "term" in table:
        terms = table["term"].astype(str)
        for original, new in case.names.items():
            terms = terms.str.replace(new, original)
        # These depend, by their meaning, on an origin, a first level or which columns there are.
        is_fixed = ~terms.str.contains(r"Intercept|\[T\.|_copy")
        is_named = terms.str.contains("|".join([*LEVELS, "age|income|aptitude|other|kind"]))
        table = table.set_axis(table.get("check", "") + terms.where(is_named, ""))[is_fixed.values]
    table = table.sort_index(kind="stable").select_dtypes(["number", "bool"])
    return {name: values.to_numpy(float) for name, values in table.items()}


def answers(case, method, asked):
    case.data["moved"] = (case.data["cut"].astype(float) + 2 * case.unit("cut")).round(9)
    fit, n_warnings = attempt(lambda: case.fit(method))
    fits = attempt(lambda: case.fit(method, ["wage", "hours"]))[0]
    return dict(figures({"Fit": fit, "warnings": n_warnings, "Fits": fits}, case, asked))


def agrees(before, after, case):
    """Whether each number is as it was, or has moved as one in the changed units would."""
    if before.shape != after.shape:
        return False
    others = {case.unit(name) for name in ("age", "income", "aptitude", "other")}
    score, powers, signs = case.unit("mark"), (0, 1, -1), {1, *np.sign([*case.units.values()])}
    factors = {
        outcome * weight * sign * score**i * other**j
        for outcome, weight in itertools.product({1, case.unit("wage")}, {1, case.unit("weight")})
        for sign, i, other, j in itertools.product(signs, powers, others, powers)
    }
    candidates = [after / factor for factor in factors]
    candidates += [(after - origin) / case.unit(name) for name, origin in case.origins.items()]
    tolerance = 1e-6 * np.abs(before[np.isfinite(before)]).max(initial=0) + 1e-9
    matches = np.isclose(candidates, before, rtol=1e-5, atol=tolerance, equal_nan=True)
    return bool(matches.any(axis=0).all())


def differences(original, before, changes, seed, method, asked):
    case = copy.deepcopy(original)
    for change in changes:
        change(case, random.Random(f"{seed} {change.__name__}"))
    after = answers(case, method, asked)
    return [
        f"{path}: {before.get(path)} became {after.get(path)}"[:300]
        for path in {**before, **after}
        if path not in before or path not in after or not agrees(before[path], after[path], case)
    ]


def plan(method, number):
    """A round's seed, the methods that it calls, its study and its changes."""
    seed, is_short = f"{method} {number}", number < len(SHORT)
    rng, rule = random.Random(seed), RULES[(list(METHODS).index(method) + number) % len(RULES)]
    case = draw(rng, rule, SHORT[number] if is_short else {})
    changes = [each for each in CHANGES if is_short or rng.random() < 0.5]
    asked = ASKED[number % len(ASKED)]
    if is_short and method != "anchored":  # Whatever the method, the checks refit by that one.
        asked = f"(?!checks|report)({asked})"
    return seed, asked, case, changes


def with_a_given_bandwidth(arguments, run=local._run_rdrobust):
    """rdrobust's own choice can depend on origins and first levels, and local() agrees with it."""
    return run({"h": 1.01 * np.median(np.abs(arguments["x"])), **arguments})


@pytest.mark.parametrize("method", METHODS)
def test_fuzz_changes_that_should_not_matter(method, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(local, "_run_rdrobust", with_a_given_bandwidth)
    n_figures = 0
    for number, _ in enumerate(fuzz_rounds(len(SHORT))):
        seed, asked, case, changes = plan(method, number)
        before = answers(case, method, asked)
        n_figures += len(before)
        ask = functools.partial(differences, case, before, seed=seed, method=method, asked=asked)
        if found := ask(changes):
            culprits = [change.__name__ for change in changes if ask([change])]
            pytest.fail("\n".join([f"Round {number}, {case.options}, by {culprits}:", *found]))
    assert n_figures > 150


@pytest.mark.parametrize(
    ("method", "number", "asked"),
    [
        pytest.param("smooth", 5, "plot_drift", id="rounding placed the comparison rows"),
        pytest.param("smooth", 14, "ite|effect_interval", id="a spline lost rank, mirrored"),
        pytest.param("matching", 10, "ite|validate", id="a spline lost rank, in other units"),
        pytest.param("smooth", 30, "ite|importance", id="rounding picked rows by weight"),
        pytest.param("adaptive", 32, "ite|validate|targeting", id="rounding turned random draws"),
        pytest.param("smooth", 35, "plot_overlap", id="bins began at the lowest residual"),
        pytest.param("anchored", 140, "diagnostics", id="a score at the edge of bunching's window"),
    ],
)
def test_what_the_long_form_found(method, number, asked):
    seed, _, case, changes = plan(method, number)
    before = answers(case, method, asked)
    assert any(f".{asked.split('|')[-1]}(0)." in path for path in before)
    assert not differences(case, before, changes, seed, method, asked)
