"""A new method is one class and one entry."""

import jax
import numpy as np
import pytest

from sattjax import core
from sattjax.core._methods import METHODS
from sattjax.core._methods.method import ArmFit

from helpers import arrays, fit


class PlainDifference(ArmFit):
    """The treated rows' mean less the controls'."""

    name, title = "toy", "a difference of means"

    def weights(self, shares):
        control = self.sample.rows.control * self.sample.rows.weight
        return shares - shares.sum(axis=1)[:, None] * (control / control.sum())[None, :]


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
