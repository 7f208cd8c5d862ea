"""A new method is one class and one entry."""

import jax
import numpy as np
import pytest

import sattjax as sj
from sattjax import core
from sattjax.core._methods import METHODS
from sattjax.core._methods.method import ArmFit
from sattjax.core._methods.regressions import SmoothFit
from sattjax.core._regression import fit_controls

from helpers import arrays, fit


class PlainDifference(ArmFit):
    """The treated rows' mean less the controls'."""

    name, title = "toy", "a difference of means"

    def weights(self, shares):
        control = self.sample.rows.control * self.sample.rows.weight
        return shares - shares.sum(axis=1)[:, None] * (control / control.sum())[None, :]


class BiasedDifference(PlainDifference):
    """The same, with a regression of its own and a bias whose standard deviation is 0.3."""

    name = "biased"

    @staticmethod
    def regress(sample, residual):
        return fit_controls(sample, 0 * residual)

    def other_errors(self, shares):
        return 0.3 * shares.sum(axis=1)[:, None]


def test_a_methods_own_error_is_counted_drawn_and_saved(monkeypatch, data, tmp_path):
    monkeypatch.setitem(METHODS, "biased", BiasedDifference)
    data["y"] = np.random.default_rng(0).normal(size=900) + (data["q"] >= 0)
    result = fit(data, method="biased")
    expected = np.sqrt(0.3**2 + (data["y"].groupby(data["q"] >= 0).sem() ** 2).sum())
    assert result.std_error == pytest.approx(expected, rel=0.01)
    for kind in ("wild", "pairs"):
        assert result.bootstrap(1000, kind).std_error == pytest.approx(expected, rel=0.08)
    result.save(tmp_path / "fit")
    for found in (result, sj.load(tmp_path / "fit")):
        assert found.confint() == pytest.approx(result.confint(), abs=1e-12)
        assert found.robust().confint() == pytest.approx(fit(data, method="robust").confint())
    data["took"] = (data["q"] >= 0) * (np.arange(900) % 2)
    fuzzy = fit(data, method="biased", treatment="took", fuzzy=True)
    assert fuzzy.intention_to_treat().confint() == pytest.approx(result.confint())


class BiasedSmooth(SmoothFit):
    name, other_errors = "biased", BiasedDifference.other_errors


class SmoothsDifference(SmoothFit):
    name, weights = "biased", PlainDifference.weights


def test_a_methods_own_error_is_independent_of_the_constant_estimate(monkeypatch, data):
    monkeypatch.setitem(METHODS, "biased", BiasedSmooth)
    own, smooth = (fit(data, method=name).compare_constant() for name in ("biased", "smooth"))
    assert own.std_error == pytest.approx(np.hypot(smooth.std_error, 0.3), rel=0.01)


@pytest.mark.parametrize("method", [BiasedSmooth, SmoothsDifference])
def test_a_changed_subclass_does_not_get_smooths_draws(monkeypatch, data, method):
    monkeypatch.setitem(METHODS, "biased", method)
    result = fit(data, method="biased")
    draws = result.bootstrap(400).estimates
    assert draws.mean() == pytest.approx(result.estimate, abs=0.2 * draws.std())
    assert draws.std() == pytest.approx(result.std_error, rel=0.2)


@pytest.fixture
def toy(monkeypatch):
    monkeypatch.setitem(METHODS, "toy", PlainDifference)


def test_a_toy_method_gets_everything_else_from_its_weights(toy, data):
    # With nothing but noise in the outcome, the textbook error of two means applies.
    data["y"] = np.random.default_rng(0).normal(size=900) + (data["q"] >= 0)
    treated, controls = data[data["q"] >= 0], data["y"][data["q"] < 0]
    result = fit(data, method="toy")
    assert result.estimate == pytest.approx(treated["y"].mean() - controls.mean())
    assert result.std_error == pytest.approx(np.hypot(treated["y"].sem(), controls.sem()), rel=0.02)
    assert result.bootstrap(4000, "wild").std_error == pytest.approx(result.std_error, rel=0.04)
    assert result.bootstrap(400).std_error == pytest.approx(result.std_error, rel=0.12)
    groups = treated["y"].groupby(treated["x1"] > 0).mean() - controls.mean()
    np.testing.assert_allclose(result.effect_by(data["x1"] > 0)["estimate"], groups)
    assert "a difference of means" in result.summary()
    traced = jax.eval_shape(
        lambda *columns: core.estimate_att(jax.random.key(0), *columns, method="toy"), *arrays(data)
    )
    assert traced.influence.shape == (900,)


@pytest.mark.filterwarnings("ignore::UserWarning")
@pytest.mark.parametrize("options", [{}, {"absorb": "g"}, {"estimand": "atu"}], ids=str)
def test_a_method_can_read_each_rows_score_less_the_cutoff(data, options):
    data = data.assign(g=np.arange(len(data)) % 7)
    result = sj.fit(data, "y", "q", "x1", cutoff=0.4, method="smooth", **options)
    sample = result._analysis.estimator.arms[0].sample
    expected = sample.sign * (data["q"] - 0.4)
    np.testing.assert_allclose(sample.restore(sample.score)[: len(data)], expected, atol=1e-12)
