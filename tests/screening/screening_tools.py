"""Shorthand for the tests of the screens."""

import warnings

import sattjax as sj
from sattjax._data.study import Study

from helpers import confounded

DATA = confounded()
MODEL = {
    "outcome": "y",
    "score": "q",
    "covariates": "a + b",
    "score_covariates": "a + b + z",
    "method": "smooth",
}


def fit_and_warnings(data, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = sj.fit(data, **{**MODEL, **options})
    assert not [w for w in caught if w.category is RuntimeWarning]
    return result, [str(w.message) for w in caught]


def warned(data, words, **options):
    """The fit's warnings that hold these words."""
    return [message for message in fit_and_warnings(data, **options)[1] if words in message]


def study_of(result) -> Study:
    return result._analysis.study
