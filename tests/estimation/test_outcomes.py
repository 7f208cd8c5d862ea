"""A list of outcomes: each equals its single fit, and the table, file and warnings are one."""

import io
import json
import pickle
import warnings
import zipfile

import maketables
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import sattjax as sj
from sattjax._estimation.outcomes import holm

from helpers import X, Z, discrete, fit, rewrite

OUTCOMES = ["y", "lost", "income", "also_lost", "y - x1", "other_lost"]


def with_outcomes(data):
    rng, n = np.random.default_rng(3), len(data)
    lost = rng.random(n) < 0.05
    return data.assign(
        income=1e4 * (data["x2"] + rng.normal(size=n)) + 5e4,
        lost=np.where(lost, np.nan, data["y"] + rng.normal(size=n)),
        also_lost=np.where(lost, np.nan, rng.random(n) < 0.4),
        other_lost=np.where(rng.random(n) < 0.1, np.nan, rng.normal(size=n)),
        w=rng.uniform(0.5, 2, n),
        g=rng.integers(0, 40, n),
        level=np.where(np.arange(n) < 3, 99 + np.arange(n), rng.integers(0, 9, n)),
        d=(data["q"] >= 0) * (rng.random(n) < 0.7),
        earlier=np.arange(n) % 3 == 0,
    )


DATA = with_outcomes(sj.simulate(900, "paper", 1))
TIED = with_outcomes(discrete(900, 1))


@pytest.fixture(scope="module")
def fits():
    return fit(DATA, outcome=["y", "income", "lost"])


def assert_equal_fits(found, alone):
    scale = alone.std_error
    for a, b in ((found, alone), (found.robust(), alone.robust())):
        figures = [np.array([c.estimate, c.std_error, *c.confint()]) / scale for c in (a, b)]
        np.testing.assert_allclose(*figures, rtol=0, atol=1e-9)
    pd.testing.assert_frame_equal(found.rows(), alone.rows(), atol=1e-9 * scale)
    assert found.summary() == alone.summary()


@pytest.mark.filterwarnings("ignore::sattjax.DataWarning")
@pytest.mark.parametrize(
    ("data", "options"),
    [
        (DATA, {}),
        (TIED, {}),
        (TIED, {"method": "robust", "cluster": "g"}),
        (DATA, {"estimand": "ate", "weights": "w", "cluster": "g", "trim": 0.01}),
        (DATA, {"absorb": "level", "subset": "x1 < 1.5", "split": "single"}),
        (DATA, {"fuzzy": True, "treatment": "d"}),
        (DATA, {"method": "robust", "drift": 2, "fuzzy": True, "treatment": "d"}),
        (DATA, {"method": "robust", "comparison": "earlier"}),
        (DATA, {"method": "constant"}),
    ],
)
def test_each_outcome_equals_its_single_fit(data, options):
    found = fit(data, outcome=OUTCOMES, **options)
    assert list(found) == OUTCOMES
    for name in OUTCOMES:
        assert_equal_fits(found[name], fit(data, outcome=name, **options))


@pytest.mark.parametrize(("data", "method"), [(DATA, "matching"), (TIED, "smooth")])
def test_later_questions_equal_those_of_a_single_fit(data, method):
    found = fit(data, outcome=["income", "y"], method=method)["y"]
    alone = fit(data, method=method)
    pd.testing.assert_frame_equal(found.effect_by_score(3), alone.effect_by_score(3), atol=1e-9)
    draws = [each.bootstrap(5, "wild").estimates for each in (found, alone)]
    np.testing.assert_allclose(*draws, atol=1e-9)


def test_more_outcomes_than_one_pass_of_matching_takes():
    noise = np.random.default_rng(0).normal(size=(len(DATA), 19))
    data = DATA.join(pd.DataFrame(noise).add_prefix("noise"))
    fits = fit(data, outcome=[f"noise{i}" for i in range(19)], repeats=3)
    for name in ("noise1", "noise16", "noise17", "noise18"):
        assert_equal_fits(fits[name], fit(data, outcome=name, repeats=3))


def test_outcomes_of_the_same_rows_share_the_design_and_the_weights(fits):
    y, income, lost = (each._analysis for each in fits.values())
    assert (
        y.study.x is income.study.x
        and y.estimator.arms[0].splits is income.estimator.arms[0].splits
    )
    assert y.estimator.arms[0].model.regression is income.estimator.arms[0].model.regression
    assert lost.study.n == DATA["lost"].count() < y.study.n


def test_it_is_a_read_only_mapping(fits):
    assert isinstance(fits, sj.Fits) and len(fits) == 3 and "y" in fits and "q" not in fits
    with pytest.raises(TypeError):
        fits["y"] = fits["lost"]
    with pytest.raises(KeyError, match="Did you mean 'income'"):
        fits["incom"]
    assert list(fit(DATA, outcome=["y"])) == ["y"]
    assert pickle.loads(pickle.dumps(fits)).summary() == fits.summary()


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.lists(st.floats(0, 1), min_size=1, max_size=8))
def test_holm_equals_its_definition(p_values):
    def adjusted(p):
        return min(1, max(q * sum(r >= q for r in p_values) for q in p_values if q <= p))

    assert holm(p_values).tolist() == pytest.approx([adjusted(p) for p in p_values])


def test_the_table_adjusts_the_methods_p_values_and_the_robust_ones(fits):
    table = fits.tidy(0.1).set_index("outcome")
    assert table["p.adjusted"].tolist() == holm([f.p_value for f in fits.values()]).tolist()
    robust = [each.robust() for each in fits.values()]
    assert table["robust.p.adjusted"].tolist() == holm([r.p_value for r in robust]).tolist()
    assert tuple(table.loc["income", ["conf.low", "conf.high"]]) == fits["income"].confint(0.1)
    assert table["robust.conf.low"].tolist() == [r.confint(0.1)[0] for r in robust]
    by_robust = fit(DATA, outcome=list(fits), method="robust").tidy()
    assert not by_robust.columns.str.startswith("robust.").any()
    np.testing.assert_allclose(by_robust["p.adjusted"], table["robust.p.adjusted"], atol=1e-9)


def test_the_summary_states_what_the_outcomes_share_once(fits):
    text = " ".join(fits.summary().split())
    assert text.count("q >= 0") == 1 and "y, income: 900 used" in text and "lost: 8" in text
    low, high = (end(f.degrees_of_freedom for f in fits.values()) for end in (min, max))
    assert f"t with {low:.0f} to {high:.0f} degrees" in text and text.count("Effective") == 1
    assert "income, robust" in text and "Holm's p" in text


def test_maketables_has_a_column_for_each_outcome(fits):
    table = maketables.ETable(fits).df
    assert list(table.columns.get_level_values(0)) == list(fits)
    assert f"{fits['lost'].estimate:.3f}" in table.iloc[0, 2]


def test_the_plot_shows_both_intervals_on_one_scale(fits):
    ax = fits.plot()
    spreads = DATA.loc[DATA["q"] < 0, list(fits)].std().to_numpy()
    robust, conventional = (lines.get_segments() for lines in ax.collections[:2])
    for segments, results in (
        (conventional, fits.values()),
        (robust, map(sj.Fit.robust, fits.values())),
    ):
        expected = np.array([each.confint() for each in results]) / spreads[:, None]
        np.testing.assert_allclose(np.array(segments)[:, :, 0], expected)
    assert [label.get_text() for label in ax.get_yticklabels()] == list(fits)
    plt.close("all")


def test_the_plot_takes_unbounded_intervals_and_awkward_names():
    name = r"$\frac_{ a long name that has to be wrapped over lines $"
    data = DATA.assign(d=np.arange(900) % 2, **{name: DATA["income"]})
    with pytest.warns(sj.DataWarning, match="first stage is weak") as caught:
        found = fit(data, outcome=["y", name], fuzzy=True, treatment="d", method="robust")
    assert len(caught) == 1 and found["y"].confint() == (-np.inf, np.inf)
    found.plot().figure.savefig(io.BytesIO(), dpi=30)
    plt.close("all")


def test_a_saved_file_opens_whole(fits, tmp_path):
    fits.save(tmp_path / "fits", columns=["earlier"])
    loaded = sj.load(tmp_path / "fits")
    assert isinstance(loaded, sj.Fits) and loaded.summary() == fits.summary()
    pd.testing.assert_frame_equal(loaded.tidy(), fits.tidy())
    pd.testing.assert_frame_equal(*(f["income"].effect_by("earlier") for f in (loaded, fits)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda parts: [], "missing or repeated"),
        (lambda parts: parts + parts[:1], "missing or repeated"),
        (lambda parts: [1], "malformed"),
        (
            lambda parts: json.loads(json.dumps(parts).replace('"seed": 0', '"seed": 1', 1)),
            "different settings",
        ),
    ],
)
def test_a_file_that_contradicts_itself_is_refused(fits, tmp_path, change, message):
    def edit(text):
        manifest = json.loads(text)
        record = manifest["content"]["outcomes"]
        record["fits"] = change(record["fits"])
        return json.dumps(manifest)

    fits.save(tmp_path / "fits")
    rewrite(tmp_path / "fits", edit)
    with pytest.raises(sj.DataError, match=message):
        sj.load(tmp_path / "fits")


def test_a_file_holds_shared_arrays_once(tmp_path):
    found = fit(DATA, outcome=["y", "income"])
    found.save(tmp_path / "both")
    with zipfile.ZipFile(tmp_path / "both") as archive:
        shapes = [a["shape"] for a in json.loads(archive.read("sattjax.json"))["arrays"]]
    assert shapes.count([900, len(Z)]) == 1


def test_a_warning_about_the_design_comes_once_and_one_about_an_outcome_names_it():
    data = with_outcomes(sj.simulate(3000, "constant", 1))
    data["bent"] = data["y"] + 2 * data["q"] ** 2
    data["coded"] = np.where(np.arange(3000) < 9, -999, data["y"].abs())
    data["twice"] = 2 * data["x1"]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        outcomes = ["y", "bent", "coded", "lost"]
        found = sj.fit(data, outcomes, "q", [*X, "twice"], method="smooth")
    texts = {kind: [] for kind in (sj.DataWarning, sj.OverlapWarning, sj.ModelWarning)}
    for warning in caught:
        assert warning.filename == __file__
        texts[warning.category].append(str(warning.message))
    (dropped, coded), (overlap,) = texts[sj.DataWarning], texts[sj.OverlapWarning]
    assert dropped.startswith("Dropped from covariates") and coded.startswith("For 'coded'")
    assert "Weak overlap" in overlap and "other figures for 'lost': Weak" in overlap
    assert any(text.startswith("For 'bent': The controls") for text in texts[sj.ModelWarning])
    assert found.summary().count("Dropped from") == 1 and "Dropped from" in found["lost"].summary()
    assert "-999" not in found["y"].summary()


@pytest.mark.parametrize(
    ("outcome", "message"),
    [
        ([], "empty list"),
        (["y", "income", "y"], "'y' more than once"),
        (["y", ["income"]], "one list of names"),
        (list(DATA["y"]), "name of a column"),
        (["y", "incom"], "outcome 'incom'.*Did you mean 'income'"),
        (["y", "x2"], "outcome 'x2' is among the covariates.*before treatment"),
        (["y", "q"], "outcome 'q'.*both the outcome and the score"),
        (["y", "flat"], "outcome 'flat'.*does not vary"),
        (["y", "copy"], "outcome 'copy'.*under another name"),
        (["y", "empty"], "outcome 'empty'"),
    ],
)
def test_an_outcome_that_fails_is_named(outcome, message):
    data = DATA.assign(flat=1.0, copy=2 * DATA["x1"], empty=np.nan)
    with pytest.raises(sj.DataError, match=message):
        fit(data, outcome=outcome)
