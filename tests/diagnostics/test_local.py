"""The effect at the cutoff: its units, its bandwidth, and what rdrobust has to say."""

import maketables
import numpy as np
import pandas as pd
import pytest
from rdrobust import rdrobust

import sattjax as sj
from sattjax._errors import filter_warnings

from helpers import confounded, figures, fit_confounded

DATA = confounded()


def smooth(data=DATA, **options):
    return fit_confounded(data, method="smooth", **options)


def their_figures(found):
    return [found.coef.iloc[0, 0], *found.ci.iloc[2]]


@pytest.fixture(scope="module")
def theirs():
    return rdrobust(DATA["y"], DATA["q"], covs=DATA[["a", "b"]])


@pytest.mark.parametrize(
    ("column", "scale", "shift"),
    [
        *[("a", 1, 0), ("a", 1e8, 0), ("a", 1, 1e9), ("a", 1e-9, 0)],
        *[("y", 1e12, 0), ("y", 1e-12, 0), ("y", 1, 1e9), ("q", 1e12, 0), ("q", 1e-12, 0)],
    ],
)
def test_units_and_origins_change_nothing(theirs, column, scale, shift):
    found = smooth(DATA.assign(**{column: DATA[column] * scale + shift})).local()
    effect_unit, score_unit = (scale if column == name else 1 for name in "yq")
    assert np.divide(figures(found), effect_unit) == pytest.approx(their_figures(theirs), abs=1e-5)
    assert found.bandwidth / score_unit == pytest.approx(theirs.bws.iloc[0, 0], rel=1e-5)
    assert found.n_obs == sum(theirs.N_h) == np.sum(DATA["q"].abs() < theirs.bws.iloc[0, 0])


def test_a_dose_and_weights_in_odd_units():
    rng = np.random.default_rng(1)
    data = DATA.assign(dose=(DATA["q"] >= 0) + rng.uniform(0, 1, 3000), w=rng.uniform(1, 2, 3000))
    wanted = rdrobust(
        data["y"], data["q"], covs=data[["a", "b"]], fuzzy=data["dose"], weights=data["w"]
    )
    data = data.assign(dose=data["dose"] * 1e-9, w=data["w"] * 1e12)
    found = smooth(data, treatment="dose", fuzzy=True, weights="w").local()
    assert np.divide(figures(found), 1e9) == pytest.approx(their_figures(wanted), abs=1e-6)
    # Here rdrobust's bandwidth depends a little on the origins.
    shifted = smooth(data.assign(a=data["a"] + 1e9), treatment="dose", fuzzy=True, weights="w")
    assert figures(shifted.local()) == pytest.approx(figures(found), rel=2e-3)


@pytest.mark.parametrize("bandwidth", [0.8, 1, (0.5, 1.5), np.array([0.5, 1.5])])
@pytest.mark.parametrize("rule", [">=", "<"])
def test_a_bandwidth_is_in_the_scores_units_and_order(bandwidth, rule):
    found = smooth(DATA.assign(q=DATA["q"] + 7), cutoff=7, treated=rule).local(bandwidth=bandwidth)
    wanted = rdrobust(DATA["y"], DATA["q"], covs=DATA[["a", "b"]], h=bandwidth)
    sign = 1 if rule == ">=" else -1
    assert sorted(figures(found)) == pytest.approx(sorted(np.multiply(sign, their_figures(wanted))))
    below, above = np.broadcast_to(bandwidth, 2)
    assert found.n_obs == DATA["q"].between(-below, above).sum()
    assert np.array_equal(found.bandwidth, bandwidth) and isinstance(found, sj.Contrast)
    assert f"from {found.n_obs:,} rows within a bandwidth of {below:g}" in repr(found)


@pytest.mark.parametrize(
    "bandwidth",
    [0, -1, np.nan, np.inf, True, "1", [], [1], (1, 2, 3), (1, 0), [[1, 2], 1], pd.Timedelta(1)],
)
def test_a_bandwidth_that_cannot_be_used(base, bandwidth):
    with pytest.raises(sj.DataError, match="bandwidth must be a positive number"):
        base.local(bandwidth=bandwidth)


def test_a_bandwidth_that_holds_too_few_rows(base):
    with pytest.raises(sj.DataError, match="try a wider bandwidth"):
        base.local(bandwidth=1e-7)


def test_rdrobusts_warnings_reach_the_user():
    result = smooth(DATA.assign(g=np.floor(4 * DATA["q"])), cluster="g")
    for _ in range(2):
        with pytest.warns(sj.DataWarning, match=r"rdrobust says: Only \d+ \(left\)") as caught:
            result.local()
        assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_so_do_its_printed_notes(capsys):
    result = smooth(DATA[:19], covariates="a", score_covariates="a + z")
    with pytest.warns(sj.DataWarning, match="rdrobust says: Not enough observations"):
        result.local()
    assert capsys.readouterr() == ("", "")


def test_it_is_a_column_in_maketables():
    result = smooth(cluster="g")
    found = result.local(bandwidth=0.75)
    table = maketables.ETable([result, found]).df
    column = table.iloc[:, 1].droplevel(0)
    assert column["Effect at the cutoff"].startswith(f"{found.estimate:.3f}")
    assert (column["Observations"], column["Bandwidth"]) == (f"{found.n_obs:,}", "0.75")


@pytest.mark.filterwarnings("ignore::sattjax.DataWarning")
@pytest.mark.parametrize("fuzzy", [False, True])
def test_a_table_has_the_same_labels_whichever_column_comes_first(fuzzy):
    data = DATA.assign(took=(DATA["q"] >= 0) & ((DATA["g"] < 20) | (not fuzzy)))
    result = smooth(data, treatment="took", fuzzy=fuzzy)
    pair = [result, result.local()]
    first, second = (
        {*maketables.ETable(each).df.droplevel(0).index} for each in (pair, pair[::-1])
    )
    assert first == second >= {"R-squared of the score", "Eligible" if fuzzy else "Treated"}


@pytest.mark.filterwarnings("ignore::sattjax.DataWarning")
def test_combined_labels_reach_latex_without_a_caret():
    data = DATA.assign(v=np.arange(3000) // 30 % 2, **{"u + w": np.arange(3000) % 7})
    result = smooth(data, absorb=["g^v", "u + w"], cluster="g ^ v")
    table = maketables.ETable([result, result.local()], model_stats=["se_type"])
    assert "^" not in table.make(type="tex")
    rows = table.df.droplevel(0)
    assert rows.loc["g x v"].tolist() == rows.loc["u plus w"].tolist() == ["x", "-"]
    assert rows.loc["S.E. type"].tolist() == ["by: g x v"] * 2


@pytest.mark.parametrize(
    ("covariates", "kernel", "order", "bandwidth"),
    [
        (False, "triangular", 1, None),
        (True, "uniform", 0, None),
        (True, "epanechnikov", 2, None),
        (False, "uniform", 3, (2, 3)),
    ],
)
def test_covariates_kernel_and_order_are_rdrobusts(covariates, kernel, order, bandwidth):
    data = DATA.assign(w=1 + DATA["g"] % 3)
    found = smooth(data, weights="w", cluster="g").local(
        covariates=covariates, kernel=kernel, order=order, bandwidth=bandwidth
    )
    options = {"kernel": kernel, "p": order, "h": bandwidth, "weights": data["w"]}
    covs = data[["a", "b"]] if covariates else None
    wanted = rdrobust(data["y"], data["q"], covs=covs, cluster=data["g"], **options)
    assert figures(found) == pytest.approx(their_figures(wanted), abs=1e-7)
    assert found.n_obs == sum(wanted.N_h)


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"kernel": "triangle"}, "Did you mean 'triangular'"),
        ({"order": 1.5}, "order must be a whole number"),
        ({"order": -1}, "order must be between 0"),
        ({"covariates": "a"}, "covariates must be True or False"),
    ],
)
def test_an_option_that_cannot_be_used(base, option, message):
    with pytest.raises(sj.DataError, match=message):
        base.local(**option)


STEPS = DATA.assign(k=np.floor(3 * DATA["q"]), q=np.floor(3 * DATA["q"]) + 0.5)


@pytest.mark.parametrize(
    ("term", "options"),
    [
        *[("C(k % 4)", {"bandwidth": h}) for h in (3.6, 3.7, 3.8, 4.5)],
        ("C(k % 4)", {"bandwidth": 3.5, "kernel": "uniform"}),
        ("C(k % 4)", {"bandwidth": 3.7, "order": 2}),
        ("I(k % 6 > 2)", {"bandwidth": (2, 3), "order": 0}),
        ("C(k % 24)", {}),
        ("I(1000 + (k >= 0) * (k < 14))", {}),
    ],
)
def test_covariates_collinear_with_the_score_are_left_out_and_named(term, options):
    data = STEPS[STEPS["k"].between(-16, 15)]
    with filter_warnings("ignore"):
        result = smooth(data, covariates=f"a + {term} + b")
    with pytest.warns(sj.DataWarning, match="collinear with the score") as caught:
        found = result.local(**options)
    (message,) = (str(warning.message) for warning in caught)
    assert term[:7] in message and "'a'" not in message and "'b'" not in message
    same = {"h": found.bandwidth, "p": options.get("order"), "kernel": options.get("kernel", "tri")}
    wanted = rdrobust(data["y"], data["q"], covs=data[["a", "b"]], **same)
    assert found.estimate == pytest.approx(wanted.coef.iloc[0, 0], abs=1e-7)


def test_covariates_that_the_bandwidth_can_separate_stay():
    far = STEPS["q"].abs() > 9
    data = STEPS.assign(far=far, twin=STEPS["a"].where(~far, 0))
    with filter_warnings("ignore"):
        result = smooth(data, covariates="a + b + C(k % 4) + far + twin")
    covs = data[["a", "b"]].join(pd.get_dummies(data["k"] % 4, "k", drop_first=True, dtype=float))
    wanted = rdrobust(data["y"], data["q"], covs=covs, h=6)
    assert figures(result.local(bandwidth=6)) == pytest.approx(their_figures(wanted), abs=1e-7)
