"""A fit as a row of a tidy frame. It and its effect at the cutoff as columns in maketables."""

import dataclasses
import re
from typing import Any

import pandas as pd

from .._data.settings import Settings
from .._diagnostics.local import LocalEffect, describe_bandwidth
from .._display.fit_report import describe_estimand
from .._display.progress import working
from .._display.verdicts import score_r_squared
from .._estimation import drift, fuzzy
from .._estimation.analysis import Analysis
from .._estimation.contrasts import Contrast, qualified, tidy

_COLUMNS = {
    "estimate": "b",
    "std.error": "se",
    "statistic": "t",
    "p.value": "p",
    "conf.low": "ci95l",
    "conf.high": "ci95u",
}
#: A table takes its labels from its first column alone, so every column offers them all.
_LABELS = {
    "n_treated": "Treated",
    "n_comparison": "Comparison rows",
    "n_trimmed": "Trimmed",
    "n_without_comparison": "In levels with no comparison",
    "n_kept": "Rows averaged",
    "n_clusters": "Clusters",
    "first_stage": "First stage",
    "intention_to_treat": "Effect of eligibility",
    "score_r2": "R-squared of the score",
    "overlap": "Overlap",
    "drift": "Drift allowed",
    "breakdown": "Breakdown value",
    "rule": "Rule",
    "method": "Method",
    "estimand": "Estimand",
    "bandwidth": "Bandwidth",
}
_RULE_WORDS = {">=": "at least", ">": "above", "<=": "at most", "<": "below"}


def tidy_fit(analysis: Analysis, alpha: float) -> pd.DataFrame:
    """The method's estimate, with the estimand and the rows lost wherever those changed it."""
    study, table = analysis.study, analysis.contrast.tidy(alpha)
    trimmed, lost = study.settings.trim is not None, study.omissions.without_comparison
    if trimmed or lost:
        table["estimand"] = describe_estimand(analysis)
    if trimmed:
        table["n.trimmed"] = analysis.n_trimmed
    if lost:
        table["n.without.comparison"] = lost
    return table


class TableColumn:
    """The hooks through which maketables reads a fit."""

    _analysis: Analysis

    @property
    @working("allowing for drift")
    def __maketables_coef_table__(self) -> pd.DataFrame:
        analysis, own = self._analysis, self._analysis.contrast
        # With its kind in its name, a robust fit shares a row with other methods' robust estimates.
        term = qualified(own.term, analysis.study.settings.method_type.kind)
        rows = dataclasses.replace(own, term=term), *drift.cross_checks(analysis).values()
        return _coefficient_table(list(rows))

    @property
    def __maketables_depvar__(self) -> str:
        return self._analysis.study.settings.outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return _factors(self._analysis.study.settings.absorb)

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return _kind_of_errors(self._analysis.study.settings)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        study, settings = self._analysis.study, self._analysis.study.settings
        trimmed, lost = settings.trim is not None, bool(study.omissions.without_comparison)
        applies = {
            "n_comparison": study.comparison is not None,
            "n_trimmed": trimmed,
            "n_without_comparison": lost,
            "n_kept": trimmed or lost,
            "n_clusters": bool(settings.cluster_names),
            "first_stage": settings.fuzzy,
            "intention_to_treat": settings.fuzzy,
            "score_r2": study.has_residual,
            "overlap": self._analysis.overlap_note is not None,
            "drift": settings.drift_multiple != 1,
            "bandwidth": False,
        }
        return ["N", *(key for key in _LABELS if applies.get(key, True))]

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return _labels(self._analysis.study.settings)

    @working("making the table")
    def __maketables_stat__(self, key: str) -> Any:
        analysis, study = self._analysis, self._analysis.study
        statistics = {
            "N": lambda: study.n_outcomes,
            "n_treated": lambda: study.tally(study.treated),
            "n_comparison": lambda: study.tally(~study.under_rule),
            "n_trimmed": lambda: analysis.n_trimmed,
            "n_without_comparison": lambda: study.omissions.without_comparison,
            "n_kept": lambda: analysis.n_counted,
            "n_clusters": lambda: study.n_clusters,
            "first_stage": lambda: _effect_of_rule(analysis, on_take_up=True),
            "intention_to_treat": lambda: _effect_of_rule(analysis, on_take_up=False),
            "score_r2": lambda: score_r_squared(analysis),
            "overlap": lambda: "weak" if analysis.overlap_note else "adequate",
            "drift": lambda: study.settings.drift_multiple,
            "breakdown": lambda: _breakdown(analysis),
            "rule": lambda: _rule(study.settings),
            "method": lambda: study.settings.method.replace("_", " "),  # LaTeX refuses a bare _.
            "estimand": lambda: describe_estimand(analysis),
        }
        return statistics[key]() if key in statistics else None


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class _ContrastColumn(Contrast):
    """One estimate, with the hooks through which maketables reads it."""

    _settings: Settings = dataclasses.field(compare=False)

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return _coefficient_table([self])

    @property
    def __maketables_depvar__(self) -> str:
        return self._settings.outcome

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return None

    @property
    def __maketables_vcov_info__(self) -> dict[str, Any]:
        return _kind_of_errors(self._settings)

    @property
    def __maketables_stat_labels__(self) -> dict[str, str]:
        return _labels(self._settings)


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class CutoffColumn(_ContrastColumn):
    """The result of ``Fit.at_cutoff``."""

    _n_obs: int

    @property
    def __maketables_fixef_string__(self) -> str | None:
        return _factors(self._settings.absorb)

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N", "method"]

    def __maketables_stat__(self, key: str) -> Any:
        known = {"N": self._n_obs, "method": "anchored", "estimand": "At the cutoff"}
        return (known | {"rule": _rule(self._settings)}).get(key)


@dataclasses.dataclass(frozen=True, repr=False, kw_only=True)
class LocalColumn(LocalEffect, _ContrastColumn):
    """The result of ``Fit.local``."""

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        # The first column may be another package's, so this key must be able to serve as a label.
        return ["N", "Bandwidth", "method"]

    def __maketables_stat__(self, key: str) -> Any:
        known = {
            "N": self.n_obs,
            "bandwidth": describe_bandwidth(self.bandwidth),
            "Bandwidth": describe_bandwidth(self.bandwidth),
            "method": "rdrobust",
            "estimand": "At the cutoff",
        }
        return known.get(key)


def _coefficient_table(rows: list[Contrast]) -> pd.DataFrame:
    return tidy(rows, 0.05).set_index("term").rename(columns=_COLUMNS).rename_axis("Coefficient")


def _labels(settings: Settings) -> dict[str, str]:
    return _LABELS | ({"n_treated": "Eligible"} if settings.fuzzy else {})


def _kind_of_errors(settings: Settings) -> dict[str, Any]:
    cluster = _factors(settings.cluster_names)
    return {"vcov_type": "hetero" if cluster is None else "cluster", "clustervar": cluster}


def _factors(names: list[str]) -> str | None:
    """As maketables lists them. It splits the list at each +, and LaTeX refuses a bare ^."""
    spelt = (re.sub(r"\s*\+\s*", " plus ", re.sub(r"\s*\^\s*", " x ", name)) for name in names)
    return "+".join(spelt) or None


def _effect_of_rule(analysis: Analysis, on_take_up: bool) -> str | None:
    """In a fuzzy design, with its standard error in brackets."""
    if not analysis.study.settings.fuzzy:
        return None
    found = fuzzy.effect_of_rule(analysis, on_take_up)
    return f"{found.estimate:.3g} ({found.std_error:.2g})"


def _breakdown(analysis: Analysis) -> float | str:
    least = drift.breakdown(analysis, 0.05, analysis.study.settings.method_type.breakdown_of)
    return least if least < float("inf") else "infinite"


def _rule(settings: Settings) -> str:
    """The rule in words, since maketables passes signs on to LaTeX and HTML as they are."""

    def words(name: str, otherwise: str) -> str:
        return name.replace("_", " ") if re.fullmatch(r"[\w .()+/-]+", name) else otherwise

    cutoff = settings.cutoff
    level = words(cutoff, "its cutoff") if isinstance(cutoff, str) else f"{cutoff:.12g}"
    score = words(settings.score, "score")
    return f"{score} {_RULE_WORDS[settings.treated]} {settings.cutoff_date or level}"
