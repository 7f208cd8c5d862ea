"""Bunching is told from the heaps that real scores have."""

import numpy as np
import pytest
from screening_tools import fit_and_warnings, study_of, warned

from sattjax._screening.selection import (
    bunching,
    bunching_notes,
    bunching_verdict,
    stands_out,
    study_bunching,
)

from helpers import assert_rate, confounded

DATA = confounded(6000, seed=1)
BUNCHED = "show bunching"


def steered(q, seed=0, to=np.abs):
    """Half of the rows within 0.3 below the cutoff move above it."""
    moves = (q > -0.3) & (q < 0) & (np.random.default_rng(seed).random(len(q)) < 0.5)
    return np.where(moves, to(q), q)


def heaped(q, at):
    """A twentieth of the rows, from all over, report one value."""
    return np.where(np.arange(len(q)) % 20 == 0, at, q)


@pytest.mark.parametrize("step", [0, 0.1])
@pytest.mark.parametrize("to", [np.abs, np.zeros_like, lambda q: 0.01])
def test_steering_is_caught(to, step):
    for seed in range(20):
        q = np.random.default_rng([seed, 1]).normal(0, 1.86, 6000)
        q = steered(np.floor(q / step) * step if step else q, seed, to)
        rows = q, q >= 0, np.ones(6000), None
        assert bunching(*rows)[1] < 1e-4 and stands_out(*rows)


@pytest.mark.parametrize(
    ("score", "options", "verdict"),
    [
        (DATA["q"], {}, "none found (p = 0."),
        (steered(DATA["q"]), {}, "found (p < 0.0001): "),
        (steered(DATA["q"]), {"cluster": "g"}, "found (p < 0.0001): "),
        (heaped(DATA["q"], 0), {}, "found (p < 0.0001): "),
        (heaped(DATA["q"], -0.02), {}, "but heaps in the score explain that"),
        (heaped(DATA["q"], 0.02), {}, "but heaps in the score explain that"),
        (DATA["q"].where(DATA["g"] > 9, DATA["q"].round()), {"cutoff": 0.01}, "but heaps"),
        (steered(DATA["q"]), {"subset": "abs(q) > 0.3"}, "the subset leaves out the nearest rows"),
    ],
)
def test_the_verdict_agrees_with_the_warning(score, options, verdict):
    result, messages = fit_and_warnings(DATA.assign(q=score), **options)
    study = study_of(result)
    assert verdict in bunching_verdict(study, *study_bunching(study))
    assert any(BUNCHED in message for message in messages) == verdict.startswith("found")


@pytest.mark.parametrize(
    ("p_value", "verdict"),
    [
        (np.nan, "too few rows to test"),
        (0.98, "none found (p = 0.980)"),
        (0.2474, "none found (p = 0.247)"),
        (0.04999, "some sign of it (p = 0.04999), too weak for a warning"),
        (1e-4, "some sign of it (p = 0.0001), too weak for a warning"),
    ],
)
def test_the_verdict_agrees_with_its_p_value(p_value, verdict):
    study = study_of(fit_and_warnings(DATA)[0])
    assert bunching_verdict(study, 1.2, p_value) == verdict
    assert not bunching_notes(study, 1.2, p_value)


def test_heaps_all_along_a_fine_score_are_quiet():
    data = DATA.assign(q=DATA["q"].where(DATA["g"] > 9, (2 * DATA["q"]).round() / 2))
    for cutoff in (-0.99, -0.01, 0.51):
        assert not warned(data, BUNCHED, cutoff=cutoff)


@pytest.mark.parametrize(("first", "last"), [(-1, 6), (-6, 0)])
def test_an_arm_with_one_score_shows_no_density_to_compare(first, last):
    q = np.repeat(np.arange(first, last + 1.0), 1400)
    assert np.isnan(bunching(q, q >= 0, np.ones(len(q)), None)[1])


@pytest.mark.parametrize("step", [0, 0.02])
def test_a_window_that_ends_near_the_cutoff_is_no_jump(step):
    scores = np.random.default_rng(0).uniform(-0.06, 3, (200, 20_000))
    scores = np.floor(scores / step) * step if step else scores
    assert_rate([bunching(q, q >= 0, np.ones(len(q)), None)[1] < 0.2 for q in scores], 0.2)
