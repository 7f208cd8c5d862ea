"""Effect models, to and from their records."""

import functools

import numpy as np

from .._effects.features import Features, FixedEffects, ScoreModel
from .._effects.model import Effects
from .._effects.networks import Networks
from .._effects.shrinkage import Shrinkage
from .._effects.spline import Splines
from .._effects.uncertainty import Uncertainty
from .._effects.validation import ALPHAS, SHARES, Gains, Verdict
from .._errors import DataError
from .._estimation.contrasts import Contrast
from .fits import load_terms, store_terms
from .schema import Record, build, fields, record, require


def store_effects(effects: Effects) -> Record:
    """The record of an effect function, and of the refits behind its intervals."""
    if not isinstance(effects.fitted, Networks | Splines):
        raise DataError(
            f"A model with your own learner ({effects.learner}) cannot be saved, as loading it "
            "would run its code. Use pickle or joblib, or learner='mlp' or 'spline'."
        )
    effects, tag = (
        effects.complete(),
        "networks" if isinstance(effects.fitted, Networks) else "splines",
    )
    uncertainty, verdict = effects.uncertainty, effects.verdict
    assert isinstance(uncertainty, Uncertainty)
    features, score = effects.features, effects.features.score
    stored_score = score and record(
        "score model",
        score,
        score=store_terms(score.score),
        z=store_terms(score.z),
        fixed_effects=[record("fixed effects", part) for part in score.fixed_effects],
    )
    return record(
        "effects",
        effects,
        features=record(
            "features", features, terms=store_terms(features.terms), score=stored_score
        ),
        fitted=record(tag, effects.fitted),
        doubt=record("doubt", uncertainty, refits=record(tag, uncertainty.refits)),
        verdict=_store_verdict(verdict) if isinstance(verdict, Verdict) else verdict,
        robust=store_effects(effects.robust) if isinstance(effects.robust, Effects) else None,
        shrinkage=effects.shrinkage and record("shrinkage", effects.shrinkage),
        further=[_store_verdict(effects.further[i]) for i in sorted(effects.further)],
    )


def load_effects(stored: Record, trusted: bool) -> Effects:
    """The effect model in a record, checked so that nothing later can trip over it."""
    features = _load_features(fields(stored)["features"], trusted)

    def ensemble(part: Record) -> Networks | Splines:
        found = build(Networks, part) if part.tag == "networks" else build(Splines, part)
        sizes = found.levels if isinstance(found, Networks) else {}
        require(sizes == features.coded_inputs, "its embeddings do not fit its factors")
        require(
            found.predict(features.standardise(features.centre[None, :])).size, "it holds no model"
        )
        return found

    effects = build(
        lambda doubt, **others: Effects(uncertainty=doubt, **others),  # The format's name for it.
        stored,
        features=lambda _: features,
        fitted=ensemble,
        doubt=lambda part: build(Uncertainty, part, refits=ensemble),
        verdict=lambda part: part if isinstance(part, str) else _load_verdict(part),
        robust=lambda part: load_effects(part, trusted),
        shrinkage=functools.partial(build, Shrinkage),
        further=lambda parts: dict(enumerate(map(_load_verdict, parts), start=1)),
    )
    if effects.shrinkage is not None:
        require(len(effects.shrinkage.slopes) == len(features.inputs), "its shrinkage is malformed")
    require(effects.degrees_of_freedom > 0, "its intervals are impossible")
    if isinstance(other := effects.robust, Effects):
        alike = other.features.typical.keys() == features.typical.keys()
        require(alike and other.allows_drift, "its two models differ")
    return effects


def _store_verdict(verdict: Verdict) -> Record:
    groups = [record("contrast", group) for group in verdict.groups]
    gains = verdict.gains if isinstance(verdict.gains, str) else record("gains", verdict.gains)
    slope = record("contrast", verdict.slope)
    return record("verdict", verdict, slope=slope, groups=groups, gains=gains)


def _load_verdict(stored: Record) -> Verdict:
    contrast = functools.partial(build, Contrast)
    verdict = build(
        Verdict,
        stored,
        slope=contrast,
        groups=lambda parts: list(map(contrast, parts)),
        gains=lambda part: part if isinstance(part, str) else build(Gains, part),
    )
    if isinstance(verdict.gains, Gains):
        lengths = [len(SHARES)] * 3 + [len(ALPHAS)]
        require(list(map(len, verdict.gains)) == lengths, "its targeting is malformed")
    require(
        len(verdict.groups) == len(verdict.predicted) == len(verdict.sizes) > 0,
        "its validation is malformed",
    )
    return verdict


def _load_features(stored: Record, trusted: bool) -> Features:
    features = build(
        Features,
        stored,
        terms=lambda part: load_terms(part, trusted),
        score=lambda part: _load_score(part, trusted),
    )
    ranges, levels = (
        (features.centre, features.spread, features.low, features.high),
        features.levels,
    )
    require(all(len(a) == len(features.names) for a in ranges), "its features differ in number")
    require(np.all(features.spread[features.inputs] > 0), "a feature does not vary")
    coded = features.code_columns
    require(
        all(0 < len(set(known)) == len(known) for known in features.codes.values())
        and all(set(v) <= set(levels.get(k) or ()) for k, v in features.shown_levels.items())
        and np.all((features.centre[coded] == 0) & (features.spread[coded] == 1)),
        "a factor's levels are malformed",
    )
    require(
        features.typical.keys() == levels.keys()
        and all(name in features.span for name, known in levels.items() if known is None),
        "it lacks a feature's typical value",
    )
    return features


def _load_score(stored: Record, trusted: bool) -> ScoreModel:
    recipe = functools.partial(load_terms, trusted=trusted)
    score = build(
        ScoreModel,
        stored,
        score=recipe,
        z=recipe,
        fixed_effects=lambda parts: [build(FixedEffects, part) for part in parts],
    )
    for part in score.fixed_effects:
        require(
            len(set(part.levels)) == len(part.levels) == len(part.effects) == len(part.variances),
            "its fixed effects are malformed",
        )
    require(
        len(score.score.names) == 1
        and all(column < len(score.z.names) + score.has_indicator for column in score.working)
        and len(score.working) == len(score.centre) == len(score.gamma) == len(score.uncertainty),
        "its score regression does not fit together",
    )
    return score
