"""A very skewed score, and the log form that the warning shows."""

import ast
import re

import numpy as np
import pandas as pd
import pytest
from screening_tools import DATA, fit_and_warnings, warned

SKEWED = "very skewed"
SIZE = np.exp(2 * DATA["q"])
COUNT = np.exp(DATA["q"] + 2).round()
CUTS = 1.0 + DATA["g"] % 3


def advice(message):
    score, cutoff = re.search(r"score=(.*), cutoff=(.*)\.$", message).groups()
    return {"score": ast.literal_eval(score), "cutoff": float(cutoff)}


def test_the_log_form_recovers_the_effect():
    (message,) = warned(DATA.assign(q=SIZE), SKEWED, cutoff=1)
    assert "score='np.log(q)', cutoff=0." in message
    result, messages = fit_and_warnings(DATA.assign(q=SIZE), **advice(message))
    assert result.estimate == pytest.approx(1, abs=0.1) and not messages


@pytest.mark.parametrize(
    ("columns", "options", "form"),
    [
        ({"q": 3500 * SIZE}, {"cutoff": 3500, "treated": "<"}, "np.log(q)"),
        ({"q": COUNT}, {"cutoff": 7}, "np.log1p(q)"),
        ({"q": COUNT}, {"cutoff": 7, "treated": ">"}, "np.log1p(q)"),
        ({"q": COUNT - 7}, {}, "np.log(q + "),
        ({"q": COUNT + 1e6}, {"cutoff": 1e6 + 7}, "np.log(q - "),
        ({"q": 100 - COUNT}, {"cutoff": 93}, "-np.log("),
        ({"q": SIZE * CUTS, "cut": CUTS}, {"cutoff": "cut"}, "np.log(q / cut)"),
        ({"q": SIZE - CUTS, "cut": 1 - CUTS}, {"cutoff": "cut"}, "np.arcsinh((q - cut)"),
        ({"town size": SIZE}, {"score": "town size", "cutoff": 1}, "np.log(`town size`)"),
        ({"q": SIZE}, {"score": "q + q", "cutoff": 2}, "np.log((q + q))"),
    ],
)
def test_the_form_shown_runs_and_treats_the_same_rows(columns, options, form):
    data = DATA.assign(**columns)
    before, messages = fit_and_warnings(data, **options)
    (message,) = (m for m in messages if SKEWED in m)
    assert advice(message)["score"].startswith(form)
    after, messages = fit_and_warnings(data, **{**options, **advice(message)})
    assert after.rows()["treated"].equals(before.rows()["treated"])
    assert not [m for m in messages if SKEWED in m]


def test_dates_are_first_turned_into_days():
    start = pd.Timestamp("2000-01-01")
    data = DATA.assign(q=start + pd.to_timedelta(COUNT - 7, unit="D"), days=COUNT - 7)
    before, messages = fit_and_warnings(data, cutoff=start)
    (message,) = (m for m in messages if SKEWED in m)
    assert "days since the cutoff" in message
    after, _ = fit_and_warnings(data, **advice(message))
    assert after.rows()["treated"].equals(before.rows()["treated"])


@pytest.mark.parametrize(
    "score",
    [
        DATA["q"],
        np.exp(0.4 * DATA["q"]) - 1,
        DATA["q"] ** 2 - 2,
        DATA["q"].mask(DATA.index == 0, 5000),
    ],
)
def test_a_moderate_tail_or_one_outlier_is_quiet(score):
    assert not warned(DATA.assign(q=score), SKEWED)
