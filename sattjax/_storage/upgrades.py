"""Records of older formats, brought up to the current one. No stored number changes."""

from typing import Any

from .._effects.model import BEFORE_IMPORTANCE
from .._effects.validation import BEFORE_TARGETING
from .._formulas.matrices import AS_SAVED, upgrade_state
from .._formulas.parsing import parse
from .schema import Record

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
