"""Records of older formats, brought up to the current one. No stored number changes."""

from typing import Any

from .._formulas.matrices import upgrade_state
from .._formulas.parsing import parse
from .schema import Record


def upgrade(stored: Record, version: int) -> Record:
    """One record, whose own records have been upgraded already."""
    return (
        Record(stored.tag, _from_format_1(stored.tag, dict(stored.fields)))
        if version == 1
        else stored
    )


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
        fields["state"] = upgrade_state(parse(fields["formula"]), fields["state"])
    elif tag == "study":
        # Every row of the score regression was also a row of the estimate.
        names = ("margin", "treated", "weights", "clusters", "folds")
        fields["scored"] = Record(
            "scored", {"ways": None, "levels": None} | {name: fields.pop(name) for name in names}
        )
        fields["level_names"] = []
        omitted = {"dropped": fields.pop("dropped"), "by_arm": None, "outside_subset": 0}
        fields["omissions"] = Record("omissions", omitted)
        if fields["z"].fields["values"] is fields["x"].fields["values"]:
            fields["z"] = None
    return fields
