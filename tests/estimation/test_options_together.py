"""What must hold in any design, over random combinations of the options and shapes of data.

SATTJAX_FUZZ_SECONDS=1200 pytest -n0 -s -k options_together runs the long form.
"""

import dataclasses
import warnings

import numpy as np
import pandas as pd
import pytest

import sattjax as sj

from helpers import assert_rate, figures, fuzz_rounds

EFFECT = 1.0


@dataclasses.dataclass(frozen=True)
class Design:
    """A right model with a constant effect, so that every estimand is ``EFFECT``."""

    data: pd.DataFrame = dataclasses.field(repr=False)
    options: dict
    shape: dict

    def fit(self, data=None, **changes):
        return sj.fit(self.data if data is None else data, "y", "q", **{**self.options, **changes})

    @property
    def drifts(self):
        return self.options["method"] in ("robust", "adaptive", "anchored")


def draw_design(choose):
    rng, maybe = np.random.default_rng(choose.getrandbits(32)), lambda p: choose.random() < p
    method = choose.choice(["matching", "smooth", "constant", "robust", "adaptive", "anchored"])
    shape = {
        "clusters": choose.choice(["none", "none", "crossed", "shared score", "two ways"]),
        "score": choose.choice(["smooth", "smooth", "discrete", "skewed"]),
        "treated": choose.choice([0.5, 0.5, 0.3, 0.75, 0.04]),
        "missing": maybe(0.3),
    }
    n = choose.choice([700, 1500])
    unit = np.arange(n) // (3 if shape["clusters"] == "shared score" else 1)
    a, b, z = rng.normal(size=(3, n))[:, unit]
    z, eta = np.exp(0.7 * z) if shape["score"] == "skewed" else z, rng.uniform(-1.7, 1.7, n)[unit]
    if shape["score"] == "discrete":
        a, z, eta = np.round([a, z, eta])
    score = a + 2 * z + eta
    cutoff = np.quantile(score, 1 - shape["treated"], method="lower")
    data = pd.DataFrame({"a": a, "b": b, "z": z, "q": score, "w": rng.integers(1, 4, n)})
    data["g"] = unit if shape["clusters"] == "shared score" else rng.integers(0, 80, n)
    for name, levels in (("h", 40), ("level", 6), ("v", 2), ("old", 2)):
        data[name] = rng.integers(0, levels, n)[unit]
    options = {"method": method, "covariates": ["a", "b"], "score_covariates": ["a", "b", "z"]}
    options |= {"cutoff": float(cutoff), **({"repeats": 6} if method == "matching" else {})}
    y, treated = a - b + 0.5 * eta + 0.6 * rng.normal(size=n), score >= cutoff

    if shape["clusters"] != "none":
        options["cluster"] = ["g", "h"] if shape["clusters"] == "two ways" else "g"
        y += 0.5 * rng.normal(size=n)[data["g"]]
    if maybe(0.3):
        options["weights"] = "w"
    if maybe(0.25):
        options["absorb"], y = "level", y + data["level"]
    if method != "constant" and maybe(0.3):
        options["estimand"] = choose.choice(["atu", "ate"])
    elif maybe(0.3):
        options["comparison"], y = "old == 1", y + 0.3 * data["old"]
        treated = treated & (data["old"] == 0)
    if method != "constant" and maybe(0.25):
        options |= {"treatment": "took", "fuzzy": True}
        treated = data["took"] = 1.0 * (
            rng.random(n) < np.where(treated, 0.8, choose.choice([0, 0.1]))
        )
    if maybe(0.3):
        options["score_covariates"] = options["covariates"] = ["a", "b", "z"]
    elif method in ("adaptive", "anchored") and maybe(0.25):
        options["score_covariates"] = options["covariates"] = []
    if maybe(0.3):
        data["q"], options["cutoff"], options["treated"] = -score, -float(cutoff), "<="
    data["y"] = y + EFFECT * treated
    for name in ("y", "b", "w") if shape["missing"] else ():
        data[name] = data[name].where(rng.random(n) > 0.05)
    return Design(data, options, shape)


def rescaling_and_shuffling_change_nothing(design, result, _):
    data = design.data.sample(frac=1, random_state=0).eval("a = 1000 + a / 50")
    found = design.fit(data.assign(y=7 + 3 * data["y"]))
    assert figures(found) == pytest.approx(3 * np.array(figures(result)), rel=1e-6, abs=1e-6)


def what_the_covariates_explain_is_no_effect(design, result, _):
    if design.options["covariates"] and design.shape["score"] != "discrete":
        found = design.fit(design.data.assign(y=design.data["y"] + 5 * design.data["b"]))
        assert found.estimate == pytest.approx(result.estimate, abs=0.3 * result.std_error)


def repeating_rows_and_clustering_by_them_hardly_matters(design, result, _):
    if design.shape["clusters"] == "none" and design.options["method"] != "matching":
        found = design.fit(pd.concat([design.data.reset_index()] * 2), cluster="index")
        assert found.estimate == pytest.approx(result.estimate, abs=0.7 * result.std_error)
        assert found.std_error == pytest.approx(result.std_error, rel=1 / 3)


def whole_weights_are_as_repeated_rows(design, result, _):
    """Only nearly, since knots lie at the rows' own quantiles.

    Matching does not weight its controls. And the adaptive method allows for one kind of shock,
    which repeated rows change from that of any cluster to their own.
    """
    method, is_clustered = design.options["method"], "cluster" in design.options
    if (
        "weights" in design.options
        and method != "matching"
        and not (method in ("adaptive", "anchored") and is_clustered)
    ):
        data = design.data.dropna(subset="w").reset_index()
        cluster = design.options.get("cluster", "index")
        found = design.fit(data.loc[data.index.repeat(data["w"])], weights=None, cluster=cluster)
        assert found.estimate == pytest.approx(result.estimate, abs=result.std_error)


def a_difference_that_controls_show_too_is_no_effect(design, result, _):
    if design.drifts and design.shape["treated"] > 0.1:
        under_rule = 1 - design.data["old"] * ("comparison" in design.options)
        data = design.data.assign(y=design.data["y"] + design.data["v"] * under_rule)
        (found,) = design.fit(data).effect_by("v", versus=0).to_dict("records")
        assert abs(found["estimate"]) < 4.5 * found["std.error"]


def more_drift_never_narrows_an_interval(design, result, _):
    table = result.sensitivity([0, 1, 3, 10])
    widths = (table["conf.high"] - table["conf.low"]).to_numpy()
    assert (widths[1:] >= widths[:-1] * (1 - 1e-6)).all()
    assert widths[-1] > widths[0] or np.isinf(widths[0])


def the_parts_add_up_to_the_whole(design, result, _):
    rows = result.rows()
    assert rows["weight"] @ design.data["y"][rows.index] == pytest.approx(result.estimate)
    if design.options["method"] != "constant":
        whole = result.effect_by_score(3, cumulative=True)["estimate"].iloc[-1]
        assert whole == pytest.approx(result.estimate)


def it_survives_saving(design, result, path):
    result.save(path, columns=["v"])
    loaded = sj.load(path)
    assert figures(loaded) == figures(result) and loaded.summary() == result.summary()
    if design.options["method"] != "constant":
        pd.testing.assert_frame_equal(loaded.effect_by("v"), result.effect_by("v"))


def further_questions_answer_or_refuse(design, result, _):
    questions = [result.pooled, result.placebo, result.compare_constant, result.diagnostics]
    questions += [result.coefficients, lambda: result.effect_on("a + v"), result.balance]
    for ask in [*questions, lambda: result.best_cutoff(EFFECT)]:
        try:
            found = ask()
        except sj.DataError:
            continue
        assert repr(found)
        if ask == result.pooled:
            assert abs(found.estimate - EFFECT) < 4.5 * found.std_error


PROPERTIES = [
    rescaling_and_shuffling_change_nothing,
    what_the_covariates_explain_is_no_effect,
    repeating_rows_and_clustering_by_them_hardly_matters,
    whole_weights_are_as_repeated_rows,
    a_difference_that_controls_show_too_is_no_effect,
    more_drift_never_narrows_an_interval,
    the_parts_add_up_to_the_whole,
    it_survives_saving,
    further_questions_answer_or_refuse,
]


def test_options_together(tmp_path):
    covered, failures, refused = [], [], 0
    for number, choose in enumerate(fuzz_rounds(24)):
        design = draw_design(choose)
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            try:
                result = design.fit()
            except sj.DataError:
                refused += 1
                continue
            low, high = result.confint()
            covered.append(low < EFFECT < high)
            if np.isinf(low):  # The first stage is weak, so a ratio's figures say little.
                continue
            for check in PROPERTIES:
                try:
                    check(design, result, tmp_path / "fit")
                except Exception as error:
                    failures.append(f"{number} {check.__name__} {design}: {error!r:.200}")
    print(f"{np.mean(covered):.1%} covered, and {refused} were refused")
    assert not failures, "\n".join(failures)
    assert refused < 0.1 * len(covered)
    assert_rate(covered, 0.96)
