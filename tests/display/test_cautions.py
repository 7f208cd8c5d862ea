"""What a summary and a table say where the estimate should not be the headline."""

import maketables
import numpy as np
import pandas as pd
import pytest

import sattjax as sj

from helpers import fit

ADVICE = "Lead with the effect at the cutoff"


def words(result):
    return " ".join(str(result.summary()).split())


@pytest.fixture(scope="module")
def weak():
    """Take-up and the outcome are binary, and the covariate explains a tenth of the score."""
    rng = np.random.default_rng(0)
    x, eta = rng.normal(size=(2, 3000))
    q = 0.33 * x + eta
    took = (q >= 0) & (rng.random(3000) < 0.5)
    # Among the controls the outcome falls with the score, and a line goes on falling below zero.
    y = took | (rng.random(3000) < np.clip(-0.6 * q, 0, 1))
    return pd.DataFrame({"y": y, "q": q, "x": x, "took": took})


def fuzzy(data, **options):
    return sj.fit(data, "y", "q", "x", treatment="took", fuzzy=True, method="robust", **options)


def test_an_extrapolation_is_not_offered_as_the_headline(weak, data):
    assert ADVICE in words(fuzzy(weak))
    assert ADVICE not in words(fit(data, method="robust"))


def test_an_effect_that_a_binary_outcome_cannot_have_is_pointed_out(weak):
    result = fuzzy(weak)
    assert result.confint()[1] > 1 and "lies between -1 and 1" in words(result)
    with pytest.warns(sj.ModelWarning, match="lies between -1 and 1"):
        assert result.effect_by_score(4)["estimate"].max() > 1
    assert "lies between" not in words(fuzzy(weak.assign(y=weak["y"] + 0.1 * weak["x"] ** 2)))


def test_the_verdict_after_trimming_gives_the_share_left_out(weak):
    result = fuzzy(weak, trim=0.01)
    share = result.n_trimmed / result.n_treated
    assert f"trimming left out {share:.1%}" in words(result) and ADVICE not in words(result)


def test_a_fuzzy_fits_column_has_both_stages_and_its_overlap(weak):
    result = fuzzy(weak)
    column = maketables.ETable([result]).df.droplevel(0).iloc[:, 0]
    assert column["First stage"].startswith(f"{result.first_stage().estimate:.3g} (")
    assert column["Effect of eligibility"].startswith(f"{result.intention_to_treat().estimate:.3g}")
    assert column["Overlap"] == "weak" and column["Eligible"] == f"{result.n_treated:,}"
