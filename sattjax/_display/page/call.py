"""The Python that makes a fit and its report again."""

from typing import Any

from ..._data.study import Study
from ..._data.terms import Terms

_WIDTH = 84
#: The options that a fit keeps as they were given, and the values that need no mention.
_USUAL: dict[str, Any] = {
    **{"treated": ">=", "treatment": None, "fuzzy": False, "method": "matching", "estimand": "att"},
    **{"split": "crossfit", "repeats": None, "seed": 0, "weights": None, "absorb": []},
    **dict.fromkeys(("trim", "subset", "comparison", "drift", "variation", "counts", "sd")),
}


class _Name(str):
    """A variable that the reader must supply."""

    __repr__ = str.__str__


def reproducing_call(
    study: Study, placebo_outcomes: list[str], groups: list[str], alpha: float
) -> list[str]:
    """The lines of code. What was given as values and not by name is a variable."""
    settings, x, z = study.settings, _covariates(study.x.terms), _covariates(study.z.terms)
    cutoff = int(settings.cutoff) if settings.whole_cutoff else settings.cutoff
    clusters = settings.cluster_names
    given: dict[str, Any] = {
        "outcome": settings.outcome,
        "score": settings.score,
        "covariates": x or None,
        "score_covariates": None if z == x else z,
        "cutoff": settings.cutoff_date or cutoff,
        "cluster": clusters[0] if len(clusters) == 1 else clusters or None,
        "folds": None if study.scored.folds is None else _Name("folds"),
    }
    given = {name: value for name, value in given.items() if value is not None}
    for name, usual in _USUAL.items():
        if (value := getattr(settings, name)) != usual:
            is_code = str(value).startswith("function ") and name not in ("treatment", "weights")
            given[name] = _Name(name) if value == "the rows given" or is_code else value
    asked = {"placebo_outcomes": placebo_outcomes, "groups": groups, "alpha": alpha}
    further = "".join(f", {name}={v!r}" for name, v in asked.items() if v not in ([], 0.05))
    variables = ["data", *(value for value in given.values() if isinstance(value, _Name))]
    return [
        "import sattjax as sj",
        "",
        f"# Supply your own: {', '.join(variables)}.",
        "fit = sj.fit(",
        "    data,",
        *(line for name, value in given.items() for line in _argument(name, value)),
        ")",
        f"fit.report('report.html'{further})",
    ]


def _argument(name: str, value: Any) -> list[str]:
    """A long list runs over several lines."""
    if len(line := f"    {name}={value!r},") <= _WIDTH or not isinstance(value, list):
        return [line]
    lines = [" " * 7]
    for item in map(repr, value):
        if len(lines[-1]) + len(item) > _WIDTH and lines[-1].strip():
            lines.append(" " * 7)
        lines[-1] += f" {item},"
    return [f"    {name}=[", *lines, "    ],"]


def _covariates(terms: Terms) -> str | list[str]:
    return terms.formula or list(terms.levels)
