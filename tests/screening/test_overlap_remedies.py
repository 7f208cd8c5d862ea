"""Each remedy in the overlap warning fits the case."""

import numpy as np
import pytest
from screening_tools import DATA, warned

WEAK = "Weak overlap"
ETA = DATA["q"] - 0.5 * DATA["a"] - 1.5 * DATA["z"]


def remedies(score, **options):
    (message,) = warned(DATA.assign(q=score), WEAK, **options)
    return message.split("What to try: ")[1]


def test_more_covariates_are_not_advised_where_they_explain_the_score():
    found = remedies(10 * DATA["z"] + ETA * np.where(DATA["z"] > 0.3, 1.2, 0.9))
    assert "add score_covariates" not in found
    assert "transform the score" in found and "R-squared is 0.99" in found and "trim=0.01" in found


def test_a_score_that_is_barely_explained():
    found = remedies(0.2 * DATA["z"] + ETA)
    assert "add score_covariates" in found and "at_cutoff()" in found and "trim=" not in found


@pytest.mark.parametrize("trim", [0, 0.01])
def test_trimming_is_not_advised_twice(trim):
    found = remedies(0.5 * DATA["z"] + ETA, trim=trim)
    assert "trim=0.01" not in found and ("trim=0," in found) == bool(trim)
