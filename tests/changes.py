"""Random studies, and changes to them that should not matter. For test_every_question.py."""

import dataclasses

import numpy as np
import pandas as pd

import sattjax as sj

N = 480
LEVELS = ["first", "middle", "last"]


@dataclasses.dataclass
class Case:
    """Data and options, with what it takes to read an answer in the original names and units."""

    data: pd.DataFrame
    options: dict
    covariates: list
    #: The present name of each column or level that was renamed.
    names: dict = dataclasses.field(default_factory=dict)
    #: A column now holds its original values times its unit, plus its origin.
    units: dict = dataclasses.field(default_factory=dict)
    origins: dict = dataclasses.field(default_factory=dict)

    def name(self, original):
        return self.names.get(original, original)

    def unit(self, column):
        return self.units.get(column, 1)

    @property
    def by_site(self):
        return self.options["cutoff"] == "cut"

    def rescale(self, columns, unit, origin=0.0):
        for column in columns:
            values = self.data[column]
            self.data[column] = (values / 10 if unit == 0.1 else values * unit) + origin
            self.units[column] = self.unit(column) * unit
            self.origins[column] = self.origins.get(column, 0) * unit + origin

    def score(self, original):
        """A score in the present units, as a user would type it."""
        origin = 0 if self.options["score"] != "mark" else self.origins.get("mark", 0)
        return float(f"{original * self.unit('mark') + origin:.12g}")

    def fit(self, method, outcome="wage"):
        options = dict(self.options, outcome=outcome, covariates=self.covariates)
        options["score_covariates"] = [*self.covariates, "aptitude"]
        options["cutoff"] = "cut" if self.by_site else self.score(options["cutoff"])
        if options["score"] != "mark":
            options["score"] = f"{self.name('mark')} - {self.name('cut')}"
        for key, value in options.items():
            options[key] = [*map(self.name, value)] if type(value) is list else self.name(value)
        repeats = {"repeats": 3} if method == "matching" else {}
        return sj.fit(self.frame, method=method, **options, **repeats)

    @property
    def frame(self):
        return self.data.rename(columns=self.names)


#: Each is switched on in a third of the studies, unless an earlier one excludes it.
OPTIONS = [
    {"weights": "weight"},
    {"cluster": "school"},
    {"absorb": "region"},
    {"treated": ">"},
    {"fuzzy": True, "treatment": "took"},
    {"estimand": "ate"},
    {"comparison": "earlier"},
    {"trim": 0.01},
    {"counts": "pupils", "sd": "spread"},
]
EXCLUDES = {"comparison": {"estimand", "fuzzy"}, "counts": {"weights", "fuzzy"}}


def draw(rng, rule, chances):
    """A study whose numbers float32 holds exactly.

    ``rule`` is one of four ways to give it, and ``chances`` replaces those of some options.
    """
    numbers = np.random.default_rng(rng.randrange(2**32))
    age, income, aptitude, other, luck, noise, more = (
        np.round(64 * numbers.normal(size=(7, N))) / 64
    )
    is_rare = numbers.spawn(1)[0].random() < 1 / 3  # Then some folds and arms lack the first.
    kind = numbers.choice(LEVELS, N, p=[0.015, 0.55, 0.435] if is_rare else [0.27, 0.4, 0.33])
    site = numbers.integers(0, 3, N)
    distance = 3 * (age / 2 + aptitude + luck / 2) + numbers.integers(0, 1024, N) / 1024
    distance = distance if rule == "continuous" else np.round(distance)
    cut = np.array([15.0, 16, 23])[site] if rule in ("by site", "subtracted") else np.full(N, 15.0)

    options = {"score": "mark", "cutoff": "cut" if rule == "by site" else 15.0, "treated": ">="}
    options |= {"score": "mark - cut", "cutoff": 0.0} if rule == "subtracted" else {}
    for option in OPTIONS:
        key = next(iter(option))
        if rng.random() < chances.get(key, 1 / 3) and not EXCLUDES.get(key, set()) & set(options):
            options |= option
    earlier = numbers.random(N) < 0.3
    took = distance > 0 if options["treated"] == ">" else distance >= 0
    took &= ~earlier if "comparison" in options else True
    took = numbers.random(N) < 0.1 + 0.7 * took if "fuzzy" in options else took
    wage = age + income / 2 + luck / 2 + noise / 2 + took * (1 + age / 2 + (kind == "last"))
    data = pd.DataFrame(
        {
            **{"age": age, "income": income, "aptitude": aptitude, "other": other},
            **{"mark": distance + cut, "cut": cut, "wage": wage, "hours": more + took},
            **{"before": more + age, "took": took * 1.0, "earlier": earlier},
            "kind": pd.Categorical(kind, LEVELS),
            "region": numbers.choice(["north", "south", "east", "west"], N),
            "school": numbers.integers(0, 60, N),
            "weight": numbers.integers(2, 7, N) / 4,
            "pupils": numbers.integers(2, 9, N),
            "spread": numbers.integers(4, 12, N) / 8,
        },
        index=1000 + np.arange(N),
    )
    return Case(data, options, ["age", "income", "kind"])


def order_of_rows(case, rng):
    case.data = case.data.sample(frac=1, random_state=rng.randrange(2**32))


def order_of_columns(case, rng):
    case.data = case.data[rng.sample(list(case.data), case.data.shape[1])]
    case.covariates = rng.sample(case.covariates, len(case.covariates))


def names_of_columns(case, rng):
    case.names |= {name: f"{rng.choice('abyz')}_{name}" for name in case.data}


def names_and_order_of_levels(case, rng):
    new = {level: f"{letter}_{level}" for level, letter in zip(LEVELS, "zba", strict=True)}
    case.names |= new
    case.data["kind"] = case.data["kind"].astype(str).map(new)
    case.data["region"] = case.data["region"].str[::-1]
    case.data["school"] = case.data["school"].map(lambda code: f"s{(7 * code) % 60}")


def units_of_covariates(case, rng):
    """One of them becomes a timestamp in milliseconds."""
    first, second = rng.sample(["age", "income", "aptitude", "other"], 2)
    case.rescale([first], 2.0**33, 1.7e12)
    case.rescale([second], rng.choice([1e-9, -0.3, 12.0]), 0.0)


def units_of_outcomes_and_weights(case, rng):
    unit = rng.choice([1e-30, 0.001, 7.0, 1e12])
    case.rescale(["wage", "hours", "before"], unit, rng.choice([0, 50]) * unit)
    case.rescale(["spread"], unit)
    case.rescale(["weight"], rng.choice([0.01, 3e4]))


def scores_in_tenths(case, rng):
    case.rescale(["mark", "cut"], 1.0, rng.choice([0, 1000]))
    case.rescale(["mark", "cut"], 0.1)


def mirrored_score(case, rng):
    case.rescale(["mark", "cut"], -1.0)
    case.options["treated"] = case.options["treated"].replace(">", "<")


def redundant_covariate(case, rng):
    name = rng.choice(["a_copy", "zz_copy"])
    case.data[name] = 12 * case.data[rng.choice(["age", "income"])]
    case.covariates = [*case.covariates, name]


def float32_storage(case, rng):
    for name, values in case.data.select_dtypes("float64").items():
        if (values.astype("float32") == values).all():
            case.data[name] = values.astype("float32")


#: In the order in which they are applied.
CHANGES = [
    *(order_of_rows, order_of_columns, names_and_order_of_levels, units_of_covariates),
    *(units_of_outcomes_and_weights, scores_in_tenths, mirrored_score, redundant_covariate),
    *(float32_storage, names_of_columns),
]
