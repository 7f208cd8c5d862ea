"""The records of the current format, with the type of each field. See docs/files.md.

This table is the format. Changing it takes a new ``archive.FORMAT`` and a step in
``upgrades``. The package's own classes may change freely: ``fits`` and ``models`` convert.
"""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import numpy as np
import pandas as pd

from .._effects.model import BEFORE_IMPORTANCE
from .._effects.validation import BEFORE_TARGETING
from .._formulas.kinds import TYPES
from .._formulas.matrices import AS_SAVED, SINCE_FORMAT_4, upgrade_state
from .._formulas.parsing import parse

T = TypeVar("T")
Check = Callable[[Any], bool]


class Record(NamedTuple):
    """A named set of fields, as it stands in a file."""

    tag: str
    fields: dict[str, Any]


def _is(*types: type) -> Check:
    return lambda value: type(value) in types


def _maybe(check: Check) -> Check:
    return lambda value: value is None or check(value)


def _list(check: Check) -> Check:
    return lambda value: isinstance(value, list) and all(map(check, value))


def _named(check: Check) -> Check:
    return lambda v: isinstance(v, dict) and all(TEXT(k) and check(p) for k, p in v.items())


def _array(dtype: str, axes: int = 1, *, finite: bool = True) -> Check:
    def check(value: Any) -> bool:
        right = isinstance(value, np.ndarray) and value.dtype == dtype and value.ndim == axes
        return right and (not finite or bool(np.isfinite(value).all()))

    return check


def _record(*tags: str) -> Check:
    return lambda value: isinstance(value, Record) and value.tag in tags


def _column(value: Any) -> bool:
    return isinstance(value, np.ndarray | pd.Categorical) and value.ndim == 1


def _number(value: Any) -> bool:
    return type(value) in (int, float) and bool(np.isfinite(float(value)))


def _size(value: Any) -> bool:
    return _number(value) and value >= 0


def _count(value: Any) -> bool:
    return type(value) is int and 0 <= value < 2**64


TEXT, LEVEL = _is(str), _is(str, int, float)
FLOATS, MATRIX, FLAGS, CODES = _array("f8"), _array("f8", 2), _array("?"), _array("i4")
FLOATS_OR_GAPS = _array("f8", finite=False)
_ENSEMBLE = _record("networks", "splines")
#: What a formula or a score may have learnt. Each entry is optional.
_STATE: dict[str, Check] = {
    "transforms": _is(dict),
    "categories": _is(dict),
    "orders": _is(dict),
    "dates": _list(TEXT),
    "zone": TEXT,
    "mixes rows": TEXT,
    "exp10 is a power": _is(bool),
    "types": _named(lambda value: TEXT(value) and value in TYPES),
    "cutoffs are dates": _is(bool),
    AS_SAVED: _is(bool),
    SINCE_FORMAT_4: _is(bool),
}


def _state(value: Any) -> bool:
    return isinstance(value, dict) and all(k in _STATE and _STATE[k](v) for k, v in value.items())


RECORDS: dict[str, dict[str, Check]] = {
    "outcomes": {"fits": _list(_record("analysis"))},
    "analysis": {
        "study": _record("study"),
        "result": _record("result"),
        "notes": _list(TEXT),
        "overlap_note": _maybe(TEXT),
        "model_note": _maybe(TEXT),
    },
    "settings": {
        "outcome": TEXT,
        "score": TEXT,
        "cutoff": lambda value: TEXT(value) or _number(value),
        "cutoff_date": _maybe(TEXT),
        "treated": TEXT,
        "treatment": _maybe(TEXT),
        "subset": _maybe(TEXT),
        "method": TEXT,
        "split": TEXT,
        "repeats": _maybe(_count),
        "weights": _maybe(TEXT),
        "cluster": _maybe(TEXT),
        "trim": _maybe(_number),
        "seed": _count,
        "fuzzy": _is(bool),
        "estimand": TEXT,
        "absorb": _list(TEXT),
        "second_cluster": _maybe(TEXT),
        "drift": _maybe(_number),
        "variation": _maybe(_number),
        "counts": _maybe(TEXT),
        "sd": _maybe(lambda value: TEXT(value) or _size(value)),
        "comparison": _maybe(TEXT),
    },
    "study": {
        "settings": _record("settings"),
        "index": lambda value: isinstance(value, pd.Index),
        "used": FLAGS,
        "y": FLOATS,
        "x": _record("design"),
        "z": _maybe(_record("design")),  # None stands for x.
        "scored": _record("scored"),
        "score_terms": _record("terms"),
        "columns": _named(_column),
        "omissions": _record("omissions"),
        "level_names": _list(_list(LEVEL)),
        "cutoffs": _maybe(FLOATS),
        "left_out": _maybe(_record("left out")),
        "without_absorb": _maybe(_record("without absorb")),
        "cells": _maybe(_record("cells")),
    },
    "cells": {
        "source": CODES,
        "spread": lambda value: TEXT(value) and value in ("given", "share", "estimated"),
        "sd": _maybe(_size),
    },
    "left out": {
        "margin": FLOATS,
        "treated": FLAGS,
        "weights": _maybe(FLOATS_OR_GAPS),
        "counts": _maybe(FLOATS),
        "cutoffs": _maybe(FLOATS),
        "incomplete": _maybe(FLAGS),
        "clusters": _maybe(_array("i4", 2)),
    },
    "without absorb": {
        "margin": FLOATS,
        "treated": FLAGS,
        "y": FLOATS,
        "x": MATRIX,
        "weights": _maybe(FLOATS),
        "clusters": _maybe(CODES),
        "take_up": _maybe(FLOATS),
        "comparison": _maybe(FLAGS),
    },
    "scored": {
        "margin": FLOATS,
        "treated": FLAGS,
        "weights": _maybe(FLOATS),
        "clusters": _maybe(CODES),
        "folds": _maybe(CODES),
        "counts": _maybe(FLOATS),
        "ways": _maybe(_array("i4", 2)),
        "levels": _maybe(_array("i4", 2)),
        "comparison": _maybe(FLAGS),
    },
    "omissions": {
        "dropped": _named(_count),
        "by_arm": _maybe(lambda value: _list(_count)(value) and len(value) == 2),
        "outside_subset": _count,
        "without_comparison": _maybe(_count),
    },
    "design": {
        "terms": _record("terms"),
        "values": MATRIX,
        "kept": _list(_count),
        "working": _list(_count),
    },
    "terms": {
        "formula": _maybe(TEXT),
        "levels": _named(_maybe(_list(LEVEL))),
        "names": _list(TEXT),
        "state": _state,
    },
    "result": {
        "estimate": _number,
        "std_error": _number,
        "degrees_of_freedom": _number,
        "residual": FLOATS,
        "influence": FLOATS,
        "outcome_weight": FLOATS,
        "comparisons": _list(_record("comparison")),
        "ratio": _maybe(_record("ratio")),
        "allowance": _maybe(_record("allowance")),
    },
    "comparison": {
        "counted": FLAGS,
        "match_weight": FLOATS,
        "difference": FLOATS_OR_GAPS,
        "split_estimates": FLOATS,
        "bias": _number,
    },
    "ratio": {"parts": FLOATS, "covariance": MATRIX, "freedom": _number},
    "allowance": {
        "p_value": _is(float),
        "parallel_p_value": _maybe(_is(float)),
        "is_own": _maybe(_is(bool)),  # Whether this is the method's own error, or the robust one.
        "parts": FLOATS,
        "covariance": MATRIX,
        "freedom": _number,
        "weight": FLOATS,
        "shift": MATRIX,
        "within": _array("f8", 3),
        "beyond": _array("f8", 3),
    },
    "effects": {
        "learner": TEXT,
        "outcome": TEXT,
        "n_treated": _count,
        "features": _record("features"),
        "centre": _number,
        "scale": _number,
        "fitted": _ENSEMBLE,
        "degrees_of_freedom": _number,
        "doubt": _record("doubt"),
        "verdict": lambda value: TEXT(value) or _record("verdict")(value),
        "allows_drift": _is(bool),
        "robust": _maybe(_record("effects")),
        "shrinkage": _maybe(_record("shrinkage")),
        "mean_error": _size,
        "variances": lambda value: TEXT(value) or _named(_size)(value),
        "further": _list(_record("verdict")),
    },
    "shrinkage": {
        "factor": _size,
        "level": _number,
        "slopes": FLOATS,
        "before": _size,
        "after": _size,
    },
    "doubt": {"refits": _ENSEMBLE, "squared_bias": _size},
    "verdict": {
        "slope": _record("contrast"),
        "p_value": _is(float),
        "groups": _list(_record("contrast")),
        "predicted": _list(_number),
        "sizes": _list(_count),
        "gains": lambda value: TEXT(value) or _record("gains")(value),
    },
    "gains": {"top": FLOATS, "top_error": FLOATS, "rest_error": FLOATS, "critical": FLOATS},
    "contrast": {
        "term": LEVEL,
        "estimate": _is(float),
        "std_error": _is(float),
        "degrees_of_freedom": _is(float),
    },
    "features": {
        "terms": _record("terms"),
        "score": _maybe(_record("score model")),
        "centre": FLOATS,
        "spread": FLOATS,
        "low": FLOATS,
        "high": FLOATS,
        "inputs": _list(_count),
        "typical": _named(LEVEL),
        "span": _named(lambda value: _list(_number)(value) and len(value) == 2),
        "typical_residual": lambda value: _list(_number)(value) and len(value) == 3,
        "estimand": lambda value: value in ("att", "atu", "ate"),
        "two_values": _named(lambda value: _list(_number)(value) and len(value) == 2),
        "rugs": _named(FLOATS),
        "weak": _named(lambda value: MATRIX(value) and value.shape[1] == 2),
        "codes": _named(_list(LEVEL)),
        "shown_levels": _named(_list(LEVEL)),
    },
    "score model": {
        "score": _record("terms"),
        "cutoff": lambda value: TEXT(value) or _number(value),
        "sign": _number,
        "z": _record("terms"),
        "working": _list(_count),
        "centre": FLOATS,
        "gamma": FLOATS,
        "level": _number,
        "uncertainty": MATRIX,
        "fixed_effects": _list(_record("fixed effects")),
        "has_indicator": _is(bool),
    },
    "fixed effects": {
        "name": TEXT,
        "levels": _list(LEVEL),
        "effects": FLOATS_OR_GAPS,
        "variances": FLOATS,
    },
    "networks": {
        "kernels": _list(_array("f4", 3)),
        "biases": _list(_array("f4", 2)),
        "coded": _list(_count),
        "embeddings": _list(_array("f4", 3)),
    },
    "splines": {"knots": _list(_maybe(FLOATS)), "coefficients": MATRIX},
}


def record(tag: str, source: Any, **converted: Any) -> Record:
    """The record whose fields are ``converted``, or else the same-named ones of ``source``."""
    names = RECORDS[tag]
    return Record(tag, {n: converted[n] if n in converted else getattr(source, n) for n in names})


def fields(stored: Record) -> dict[str, Any]:
    """A record's fields, once each has been checked."""
    checks = RECORDS[stored.tag]
    require(stored.fields.keys() == checks.keys(), f"the record {stored.tag!r} has other fields")
    for name, check in checks.items():
        require(check(stored.fields[name]), f"the field {name!r} of {stored.tag!r} is malformed")
    return dict(stored.fields)


def build(kind: Callable[..., T], stored: Record, **converters: Callable[[Any], Any]) -> T:
    """``kind`` from a record's fields. Those named here are converted first, unless None."""
    parts = fields(stored)
    for name, convert in converters.items():
        parts[name] = None if parts[name] is None else convert(parts[name])
    return kind(**parts)


def require(sound: object, otherwise: str) -> None:
    """Refuse content that contradicts itself."""
    if not sound:
        raise ValueError(otherwise)


# Records of older formats, brought up to the current one. No stored number changes.


#: For each record, its new fields and what they hold in an older file.
_ADDED_IN_FORMAT_3: dict[str, dict[str, Any]] = {
    "settings": {"drift": None, "comparison": None},
    "study": {"cutoffs": None, "left_out": None, "without_absorb": None},
    "scored": {"comparison": None},
    "omissions": {"without_comparison": None},
    "allowance": {"parallel_p_value": None},
    "effects": {"allows_drift": False, "robust": None},
    "score model": {"has_indicator": False},
}
_ADDED_IN_FORMAT_4: dict[str, dict[str, Any]] = {
    "effects": {
        "shrinkage": None,
        "mean_error": 0.0,
        "variances": BEFORE_IMPORTANCE,
        "further": [],
    },
    "verdict": {"gains": BEFORE_TARGETING},
}
_ADDED_IN_FORMAT_5: dict[str, dict[str, Any]] = {
    "allowance": {"is_own": None},
    "settings": {"variation": None, "counts": None, "sd": None},
    "study": {"cells": None},
    "scored": {"counts": None},
    "left out": {"counts": None, "incomplete": None, "clusters": None},
    "features": {"codes": {}, "shown_levels": {}},
    "networks": {"coded": [], "embeddings": []},
}


def upgrade(stored: Record, version: int) -> Record:
    """One record, whose own records have been upgraded already."""
    fields = dict(stored.fields)
    if version == 1:
        fields = _from_format_1(stored.tag, fields)
    if version <= 2:
        fields |= _ADDED_IN_FORMAT_3.get(stored.tag, {})
        if stored.tag == "terms" and fields["formula"] is not None:
            fields["state"] = {**fields["state"], AS_SAVED: True}
    if version <= 3:
        fields |= _ADDED_IN_FORMAT_4.get(stored.tag, {})
    if version <= 4:
        fields |= _ADDED_IN_FORMAT_5.get(stored.tag, {})
    return Record(stored.tag, fields)


def _from_format_1(tag: str, fields: dict[str, Any]) -> dict[str, Any]:
    if tag == "settings":
        fields |= {"subset": None, "cutoff_date": None, "fuzzy": False, "estimand": "att"}
        fields |= {"absorb": [], "second_cluster": None}
    elif tag == "score model":
        fields["fixed_effects"] = []
    elif tag == "analysis":
        fields["model_note"] = None
    elif tag == "features":
        fields |= {"estimand": "att", "two_values": {}, "rugs": {}, "weak": {}}
    elif tag == "effects":
        fields["doubt"] = Record("doubt", {"refits": fields.pop("refits"), "squared_bias": 0.0})
        fields["verdict"] = "This model was saved before validate() existed. Train it again."
    elif tag == "result":
        parts = ("counted", "match_weight", "difference", "split_estimates", "bias")
        comparison = Record("comparison", {name: fields.pop(name) for name in parts})
        fields |= {"comparisons": [comparison], "ratio": None, "allowance": None}
    elif tag == "terms" and fields["formula"] is not None:
        formula = parse(fields["formula"], python_precedence=True)
        fields["state"] = upgrade_state(formula, fields["state"])
    elif tag == "study":
        # Every row of the score regression was also a row of the estimate.
        names = ("margin", "treated", "weights", "clusters", "folds")
        scored = {"ways": None, "levels": None} | {name: fields.pop(name) for name in names}
        fields["scored"] = upgrade(Record("scored", scored), 2)
        fields["level_names"] = []
        omitted = {"dropped": fields.pop("dropped"), "by_arm": None, "outside_subset": 0}
        fields["omissions"] = upgrade(Record("omissions", omitted), 2)
        if fields["z"].fields["values"] is fields["x"].fields["values"]:
            fields["z"] = None
    return fields
