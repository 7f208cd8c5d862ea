"""Save and load fits and effect models."""

import dataclasses
import os
from collections.abc import Iterable

import numpy as np
import pandas as pd

from .._errors import DataError
from .._front.analysis import Analysis
from .._front.columns import as_labels
from .._front.effects.model import Effects
from .._front.effects.networks import Networks
from .._front.effects.spline import Splines
from .._front.formulas import untrusted_part
from .._front.terms import Column, Terms
from . import archive, atomic
from .codec import Encoder, decode


def save_fit(analysis: Analysis, path: atomic.PathLike, columns: Iterable[str]) -> None:
    """Write the used rows of the used columns, any further ``columns``, and the result."""
    study = analysis.study
    names = [columns] if isinstance(columns, str) else list(columns)
    names += [] if study.settings.cluster is None else [study.settings.cluster]
    extra = {n: _stored(analysis.column(n, "columns")) for n in names if n not in study.columns}
    study = dataclasses.replace(study, columns={**study.columns, **extra})
    _save(dataclasses.replace(analysis, study=study), "fit", path)


def save_effects(effects: Effects, path: atomic.PathLike) -> None:
    """Write the effect function and the refits behind its intervals."""
    if not isinstance(effects.fitted, Networks | Splines):
        raise DataError(
            f"A model with your own learner ({effects.learner}) cannot be saved, as loading it "
            "would run its code. Use pickle or joblib, or learner='mlp' or 'spline'."
        )
    _save(effects.complete(), "effect model", path)


def load(path: atomic.PathLike, trusted: bool) -> Analysis | Effects:
    """Read a record and check it. No formula is evaluated here."""
    name = os.fspath(path)
    kind, content, arrays = archive.read(path)
    if kind == "checkpoint":
        raise DataError(f"{name!r} is a checkpoint. Pass it to fit.bootstrap(checkpoint=...).")
    with archive.damage(name):
        record = decode(content, arrays)
        if not isinstance(record, Analysis | Effects):
            raise ValueError(f"it holds a {kind}")
        recipes = _check_fit(record) if isinstance(record, Analysis) else _check_effects(record)
        for recipe in () if trusted else recipes:
            if recipe.formula and (part := untrusted_part(recipe.formula, recipe.levels)):
                raise DataError(
                    f"{name!r} has the formula term {part!r}, which is not among the known "
                    "transforms and would run as Python code. If you trust the file's source, "
                    "pass trusted=True."
                )
    if isinstance(record, Analysis) and record.study.x.values is record.study.z.values:
        # One design for both equations is computed with once.
        record = dataclasses.replace(
            record, study=dataclasses.replace(record.study, z=record.study.x)
        )
    return record


def _save(record: Analysis | Effects, kind: str, path: atomic.PathLike) -> None:
    encoder = Encoder()
    content = encoder(record)
    archive.write(path, kind, content, encoder.arrays)


def _stored(values: pd.Series) -> Column:
    if isinstance(values.dtype, np.dtype) and values.dtype.kind in "biuf":
        return values.to_numpy()
    if values.dtype.kind == "f":
        return values.to_numpy(np.float64, na_value=np.nan)
    codes, labels = as_labels(values)
    return pd.Categorical.from_codes(codes, pd.Index(labels, dtype=object, tupleize_cols=False))


def _check_fit(analysis: Analysis) -> list[Terms]:
    study, result = analysis.study, analysis.result
    columns = [
        study.index, study.margin, study.treated, study.weights, study.clusters, study.folds,
        result.counted, result.residual, result.influence, result.outcome_weight,
        result.match_weight, result.difference, *study.columns.values(),
    ]  # fmt: skip
    shapes = [c.shape == (study.n,) for c in columns if c is not None]
    shapes += [d.values.shape == (study.n, len(d.terms.names)) for d in (study.x, study.z)]
    if not all(shapes) or study.used.sum() != study.n:
        raise ValueError("its columns differ in length")
    return [study.x.terms, study.z.terms, study.score_terms]


def _check_effects(effects: Effects) -> list[Terms]:
    features, score = effects.features, effects.features.score
    size = len(features.names)
    if any(
        a.shape != (size,) for a in (features.centre, features.spread, features.low, features.high)
    ):
        raise ValueError("its features differ in number")
    inputs = features.standardise(features.centre[None, :])
    for ensemble in (effects.fitted, effects.refits):
        if not isinstance(ensemble, Networks | Splines) or ensemble.predict(inputs).shape[1] != 1:
            raise ValueError("its models do not match its features")
    return [features.terms, *([score.score, score.z] if score else [])]
