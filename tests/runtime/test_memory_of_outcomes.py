"""The memory that many outcomes are said to need is what they take."""

import gc
import tracemalloc

import numpy as np
import pytest

import sattjax as sj
from sattjax._runtime import memory

from helpers import fit

N, NAMES = 3000, [f"y{j}" for j in range(12)]


def outcomes(shape):
    data, rng = sj.simulate(N, "constant"), np.random.default_rng(0)
    if shape == "tied rows":
        data = data.iloc[np.arange(N) // 2].reset_index(drop=True)
    for j, name in enumerate(NAMES):
        data[name] = (data["y"] + rng.normal(size=N)).mask((data.index == j) & (shape == "gaps"))
    return data


@pytest.mark.filterwarnings("ignore:.*Rows with the same score share")  # Tied rows do.
@pytest.mark.parametrize(
    ("shape", "options"),
    [
        ("same rows", {"estimand": "ate"}),
        ("same rows", {"method": "robust"}),
        ("same rows", {"method": "adaptive"}),
        ("tied rows", {}),
        ("gaps", {"repeats": 20}),
        ("gaps", {"method": "robust"}),
    ],
)
def test_the_check_asks_for_what_the_fits_keep_and_under_twice_that(shape, options, monkeypatch):
    data, asked = outcomes(shape), []
    fit(data, outcome=NAMES[:2], **options)  # What is imported or cached once is not counted.
    monkeypatch.setattr(memory, "require", lambda size, job: asked.append((size, job)))
    tracemalloc.start()
    try:
        fits = fit(data, outcome=NAMES, **options)
        gc.collect()
        kept = tracemalloc.get_traced_memory()[0]
    finally:
        tracemalloc.stop()
    needed = max(size for size, job in asked if "12 outcomes" in job)
    assert len(fits) == 12 and kept < needed < 2 * kept


def test_outcomes_with_their_own_rows_are_refused_before_any_is_fitted(monkeypatch):
    data = sj.simulate(20_000, "constant")
    for j, name in enumerate(NAMES):
        data[name] = data["y"].mask(data.index == j)
    monkeypatch.setattr(memory, "available", lambda: 10**8)
    with pytest.raises(sj.DataError, match=r"12 outcomes .* 12 different samples, needs about"):
        fit(data, outcome=NAMES)
