"""Tests of several estimates at once hold their level with few clusters, or decline."""

import numpy as np
import pytest

import sattjax as sj

from helpers import assert_rate, confounded, fit_confounded

pytestmark = pytest.mark.filterwarnings("ignore::sattjax.ModelWarning")


def p_values(n_clusters, n_groups, samples):
    for seed in range(samples):
        data, rng = confounded(1200, seed), np.random.default_rng([seed, 1])
        data["g"] = np.arange(1200) % n_clusters
        data["y"] += 0.3 * rng.normal(size=n_clusters)[data["g"]]
        result = fit_confounded(data, cluster="g", method="smooth")
        table = result.effect_by(rng.integers(0, n_groups, 1200))
        yield table["p.equal"][0], result.diagnostics().drift_p_value


@pytest.mark.filterwarnings("ignore::sattjax.DataWarning")
def test_twenty_groups_in_thirty_clusters():
    equal, drift = np.array(list(p_values(30, 20, 60))).T
    assert_rate(equal < 0.25, 0.25)
    assert_rate(drift < 0.25, 0.25)


@pytest.mark.filterwarnings("ignore::sattjax.DataWarning")
def test_the_test_of_drift_is_not_too_cautious_with_twelve_clusters():
    _, drift = np.array(list(p_values(12, 1, 150))).T
    assert_rate(drift < 0.15, 0.15)


@pytest.mark.parametrize(("clusters", "groups"), [(30, 10), (50, 20), (100, 20)])
def test_many_groups_of_a_few_clusters_each_are_declined(clusters, groups):
    """These rejected 10 to 23% of the time at 5%."""
    data = confounded().assign(g=np.arange(3000) % clusters)
    result = fit_confounded(data, cluster="g", method="smooth")
    with pytest.warns(sj.DataWarning, match=f"too few clusters to test whether {groups} groups"):
        assert result.effect_by(data["g"] % groups)["p.equal"].isna().all()
    assert result.effect_by(data["g"] % 5)["p.equal"].notna().all()


def test_more_groups_than_the_clusters_can_test_are_declined():
    result = fit_confounded(confounded(), cluster="g", method="smooth")
    with pytest.warns(sj.DataWarning, match="too few clusters to test whether 29 groups"):
        table = result.effect_by(np.random.default_rng(0).integers(0, 29, 3000))
    assert table["p.equal"].isna().all() and table["std.error"].notna().all()


@pytest.mark.parametrize("method", ["matching", "smooth", "robust"])
def test_a_group_in_which_nobody_takes_it_up_has_no_effect(method):
    data, group = confounded(), np.arange(3000) % 3
    data["took"] = (data["q"] >= 0) & (group > 0) & (np.arange(3000) % 5 > 0)
    data["y"] += data["took"] * 1.0 - (data["q"] >= 0)
    result = fit_confounded(data, treatment="took", fuzzy=True, method=method)
    with pytest.warns(sj.DataWarning, match="does not move 'took' in these groups.*: 0"):
        table = result.effect_by(group)
    assert table.loc[0, ["estimate", "p.value", "conf.low"]].isna().all()
    assert table["estimate"][1:].between(0.7, 1.3).all() and table["p.equal"][0] > 0.01
