"""Public data sets, against published figures and those of independent calculations."""

import numpy as np
import pandas as pd
import pytest

import sattjax as sj

from helpers import TURKEY, assert_same

PROBATION = [
    *("hsgrade_pct", "totcredits_year1", "loc_campus1", "loc_campus2", "male"),
    *("bpl_north_america", "age_at_entry", "english"),
]


def fit_turkey(data, **options):
    return sj.fit(data, "I(Y - hischshr1520m)", "X", TURKEY, treated=">", treatment="T", **options)


@pytest.mark.slow
@pytest.mark.filterwarnings("error::sattjax.OverlapWarning")
def test_turkey(turkey):
    fits = [fit_turkey(turkey, seed=seed) for seed in range(20)]
    result = fits[0]
    assert (result.n_obs, result.n_treated, result.n_dropped) == (2629, 315, 0)
    assert result.estimate == pytest.approx(0.65, abs=0.15)
    assert np.std([f.estimate for f in fits], ddof=1) <= 0.06
    assert result.std_error == pytest.approx(0.50, abs=0.02)
    boot = result.bootstrap(4000)
    assert boot.n_failed == 0
    assert boot.confint() == pytest.approx((-0.69, 1.99), abs=0.12)
    smooth = fit_turkey(turkey, method="smooth")
    assert (smooth.estimate, smooth.std_error) == pytest.approx((0.70, 0.50), abs=0.02)


def test_turkey_in_stata_agrees_with_the_csv(real_data):
    stata, text = (sj.read_table(real_data(name)) for name in ("turkey.dta", "turkey.csv"))
    columns = ["X", "Y", "T", "hischshr1520m", *TURKEY]
    np.testing.assert_allclose(stata[columns].astype(float), text[columns].astype(float), rtol=2e-7)
    assert_same(fit_turkey(stata, method="smooth"), fit_turkey(text, method="smooth"), 1e-5)
    # Rounding in the eighth digit changes a few of the 31,500 matches.
    assert_same(fit_turkey(stata), fit_turkey(text), 2e-3)


def test_probation(real_data):
    data = pd.read_csv(real_data("probation.csv")).dropna(subset=["nextGPA", *PROBATION])

    def run(method):
        with (
            pytest.warns(sj.DataWarning, match="bunching"),
            pytest.warns(sj.OverlapWarning, match="5.9% of the treated"),
        ):
            return sj.fit(
                data, "nextGPA", "X", PROBATION, treated=">", treatment="T", method=method
            )

    matching, smooth, constant = map(run, ("matching", "smooth", "constant"))
    assert (matching.n_obs, matching.n_dropped, matching.n_treated) == (40_582, 0, 5_728)
    assert (matching.estimate, matching.std_error) == pytest.approx((0.246, 0.040), abs=0.01)
    assert smooth.estimate == pytest.approx(0.279, abs=0.01)
    assert smooth.std_error == pytest.approx(0.024, abs=0.002)
    assert constant.estimate == pytest.approx(0.273, abs=0.02)
    assert constant.std_error == pytest.approx(0.017, abs=0.001)


def test_transfers_do_not_suit_the_method_and_it_says_so(real_data):
    data = sj.read_table(real_data("transfers.csv"))
    with pytest.warns(sj.OverlapWarning, match=r"7\d.\d% of the treated"):
        result = sj.fit(data, "Support", "Income_Centered", ["Education", "Age"], treated="<")
    assert (result.n_obs, result.n_treated) == (1897, 1096)
    assert result.diagnostics().score_r2 == pytest.approx(0.03, abs=0.005)
    assert "Weak overlap" in result.summary()


@pytest.fixture(scope="module")
def loans(real_data):
    """The rows below the higher cutoff, where the group under it is untreated."""
    return pd.read_csv(real_data("loans.csv")).query("icfes_puesto < -571")


def fit_loans(data, **options):
    design = {"cutoff": -850, "comparison": "cutoff == -571", "method": "robust"}
    return sj.fit(data, "ingresa_u3", "icfes_puesto", **design, **options)


def test_loans_agree_with_least_squares_that_takes_the_groups_as_parallel(loans):
    score, y = loans["icfes_puesto"].to_numpy(), loans["ingresa_u3"].to_numpy()
    other_group = (loans["cutoff"] == -571).to_numpy()
    treated = ~other_group & (score >= -850)
    terms = np.column_stack([other_group, np.vander((score + 850) / 100, 4)])
    coefficients = np.linalg.lstsq(terms[~treated], y[~treated])[0]
    least_squares = np.mean((y - terms @ coefficients)[treated])
    # With a spline in place of this cubic, it is 0.188 with a standard error of 0.038.
    assert least_squares == pytest.approx(0.188, abs=0.02)

    result = fit_loans(loans)
    assert (result.n_obs, result.n_treated) == (794, 279)
    assert result.estimate == pytest.approx(0.188, abs=0.02)
    # The groups may also draw apart, so the interval is wider on both sides.
    low, high = result.confint()
    assert low < 0.188 - 1.96 * 0.038 and high > 0.188 + 1.96 * 0.038
    # A NumPy prototype, with a somewhat narrower prior, gave (-0.03, 0.35).
    assert (low, high) == pytest.approx((-0.03, 0.35), abs=0.04)
    assert result.rows()["weight"] @ loans["ingresa_u3"] == pytest.approx(result.estimate)


def test_loans_near_the_cutoff_agree_with_rdrobust(loans):
    rdrobust = pytest.importorskip("rdrobust").rdrobust
    own = loans[loans["cutoff"] == -850]
    direct = rdrobust(own["ingresa_u3"], own["icfes_puesto"], c=-850).coef.iloc[0, 0]
    result = fit_loans(loans)
    assert result.local().estimate == pytest.approx(direct, rel=1e-6)
    # On all 1,000 rows of that group, rdrobust picks another bandwidth and gives 0.137.
    assert direct == pytest.approx(0.137, abs=0.005)
    nearest = result.effect_by_score(4).iloc[0]
    assert 0 < nearest["conf.low"] < direct < nearest["conf.high"]


def test_loans_give_one_answer_however_the_design_is_written(loans, real_data):
    filtered = fit_loans(loans)
    for other in (
        fit_loans(pd.read_csv(real_data("loans.csv")), subset="icfes_puesto < -571"),
        fit_loans(loans, covariates="C(cutoff)"),
        fit_loans(loans, absorb="cutoff"),
    ):
        assert other.estimate == pytest.approx(filtered.estimate, abs=1e-6)
        assert other.confint() == pytest.approx(filtered.confint(), abs=1e-3)
