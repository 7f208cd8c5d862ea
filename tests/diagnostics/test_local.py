"""The effect at the cutoff: its units, its bandwidth, and what rdrobust has to say."""

import maketables
import numpy as np
import pandas as pd
import pytest
from rdrobust import rdrobust

import sattjax as sj
from sattjax._diagnostics.local import local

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
    found = local(smooth(DATA.assign(q=DATA["q"] + 7), cutoff=7, treated=rule)._analysis, bandwidth)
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
        local(base._analysis, bandwidth)


def test_a_bandwidth_that_holds_too_few_rows(base):
    with pytest.raises(sj.DataError, match="try a wider bandwidth"):
        local(base._analysis, 1e-7)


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
    found = local(result._analysis, 0.75)
    table = maketables.ETable([result, found]).df
    column = table.iloc[:, 1].droplevel(0)
    assert column["Effect at the cutoff"].startswith(f"{found.estimate:.3f}")
    assert (column["Observations"], column["Bandwidth"]) == (f"{found.n_obs:,}", "0.75")
