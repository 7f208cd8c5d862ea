"""Whom to treat, when costs differ between rows or lower outcomes are better."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm
from sklearn.linear_model import LinearRegression

import sattjax as sj

from helpers import fit

SHARES = np.arange(1, 11) / 10


def study(seed=0, n=4000):
    """The effect is 1 + b. Dearer rows have higher outcomes without treatment."""
    rng = np.random.default_rng(seed)
    a, b, u, c, noise = rng.normal(size=(5, n))
    data = pd.DataFrame({"a": a, "b": b, "q": a + u, "cost": 1 + c, "w": rng.uniform(0.5, 2, n)})
    return data.assign(y=a + c + noise / 2 + (1 + b) * (data["q"] >= 0))


def validated(data, **options):
    options = {"covariates": ["a", "b"], "score_covariates": None, "method": "adaptive", **options}
    return fit(data, **options).ite(LinearRegression()).validate()


@pytest.mark.parametrize("options", [{}, {"method": "smooth", "weights": "w"}, {"estimand": "atu"}])
def test_a_lower_goal_is_the_higher_one_of_the_negated_outcome(options):
    data = study(n=1500).assign(same=0.3)
    check = validated(data.assign(y=-data["y"]), **options)
    expected = validated(data, **options).targeting(0.3)
    for cost in (0.3, "same"):
        found = check.targeting(cost, goal="lower")
        np.testing.assert_allclose(found["estimate"], expected["estimate"], atol=1e-3)
        for low, middle in [("conf.low", "estimate"), ("advantage.low", "advantage")]:
            reaches = (table[middle] - table[low] for table in (found, expected))
            np.testing.assert_allclose(*reaches, rtol=0.1, atol=1e-9)


def test_a_column_of_costs_ranks_by_the_net_gain():
    data = study(n=12000)
    check = validated(data)
    table = check.targeting("cost")
    truth = np.sqrt(2) * norm.pdf(norm.ppf(SHARES))  # The net gain b - c has variance 2.
    np.testing.assert_allclose(table["estimate"], truth, atol=0.08)
    assert (table["conf.low"] < truth).all() and (table["conf.high"] > truth).all()
    pd.testing.assert_frame_equal(check.targeting(data["cost"].to_numpy()), table)
    ax = check.plot_targeting("cost", goal="lower")
    assert "its own cost" in ax.get_xlabel() and "fall in y" in ax.get_ylabel()


def test_mistakes_with_costs_and_goals(tmp_path):
    data = study(n=800)
    data["gaps"] = data["cost"].where(data.index > 0)
    model = fit(data, covariates=["a", "b"], score_covariates=None, method="adaptive").ite("spline")
    model.save(tmp_path / "model")
    check, saved = model.validate(), sj.load(tmp_path / "model").validate()
    pd.testing.assert_frame_equal(
        saved.targeting(1, goal="lower"), check.targeting(1, goal="lower")
    )
    for call, message in [
        (lambda: saved.targeting("cost"), "holds no rows"),
        (lambda: check.targeting("gaps"), "missing in 1 row"),
        (lambda: check.targeting("costs"), "Did you mean 'cost'"),
        (lambda: check.targeting("y"), "cannot be a cost"),
        (lambda: check.targeting(1e300), "up to the limit"),
        (lambda: check.targeting(goal="low"), "goal"),
    ]:
        with pytest.raises(sj.DataError, match=message):
            call()
