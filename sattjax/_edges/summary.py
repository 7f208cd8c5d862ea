"""The summary of a fit, as text, HTML, LaTeX or Markdown."""

import html
import textwrap
from typing import Any

import numpy as np

from .._errors import plural
from .._front import inference
from .._front.analysis import Analysis
from . import text

_WIDTH = 88
_METHODS = {
    "matching": "differencing and matching",
    "smooth": "spline control function",
    "constant": "homogeneous effect",
}


class Summary(str):
    """A report that is a string when printed, and a table in a notebook."""

    _parts: tuple[str, list[tuple[str, str]], list[tuple[str, str]], list[str]]

    def __new__(
        cls,
        title: str,
        figures: list[tuple[str, str]],
        facts: list[tuple[str, str]],
        notes: list[str],
    ) -> "Summary":
        """Lay out a title, one row of figures, labelled facts and notes."""
        widths = [max(len(name), len(value)) for name, value in figures]
        lines = [text.plain(title), ""]
        for cells in zip(*figures, strict=True):
            lines.append("   ".join(c.rjust(w) for c, w in zip(cells, widths, strict=True)))
        lines.append("")
        indent = max(len(label) for label, _ in facts) + 2
        for label, value in facts:
            lines += _wrap(value, label.ljust(indent), " " * indent)
        for note in notes:
            lines += ["", *_wrap(note, "", "")]
        summary = super().__new__(cls, "\n".join(lines))
        summary._parts = title, figures, facts, notes
        return summary

    def __getnewargs__(self) -> Any:
        return self._parts

    def __repr__(self) -> str:
        return str(self)

    def to_html(self) -> str:
        """The summary as an HTML fragment."""
        title, figures, facts, notes = self._parts

        def tag(name: str, content: str, style: str = "") -> str:
            start = f'{name} style="text-align:{style}"' if style else name
            return f"<{start}>{html.escape(text.plain(content))}</{name}>"

        head, body = (
            "".join(tag(name, cell, "right") for cell in cells)
            for name, cells in zip(("th", "td"), zip(*figures, strict=True), strict=True)
        )
        rows = "".join(f"<tr>{tag('th', k, 'left')}{tag('td', v, 'left')}</tr>" for k, v in facts)
        # The two classes keep a notebook's MathJax away from dollar signs in names.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{tag("strong", title)}</p>'
            f"<table><thead><tr>{head}</tr></thead><tbody><tr>{body}</tr></tbody></table>"
            f"<table><tbody>{rows}</tbody></table>{''.join(tag('p', n) for n in notes)}</div>"
        )

    def to_latex(self) -> str:
        """The summary as a LaTeX ``tabular``, which needs no package."""
        title, figures, facts, notes = self._parts

        def wide(content: str) -> str:
            return rf"\multicolumn{{2}}{{p{{0.9\linewidth}}}}{{{text.latex(content)}}} \\"

        lines = [r"\begin{tabular}{lp{0.65\linewidth}}", r"\hline", wide(title), r"\hline"]
        for block in (figures, facts):
            lines += [rf"{text.latex(k)} & {text.latex(v)} \\" for k, v in block] + [r"\hline"]
        return "\n".join([*lines, *map(wide, notes), r"\end{tabular}"])

    def to_markdown(self) -> str:
        """The summary as a Markdown table."""
        title, figures, facts, notes = self._parts
        rows = [f"| {text.markdown(k)} | {text.markdown(v)} |" for k, v in [*figures, *facts]]
        table = "\n".join([f"| {text.markdown(title)} | |", "|:--|:--|", *rows])
        return "\n\n".join([table, *map(text.markdown, notes)])

    def _repr_html_(self) -> str:
        return self.to_html()


def _wrap(content: str, first: str, rest: str) -> list[str]:
    return textwrap.wrap(
        text.plain(content), _WIDTH, initial_indent=first, subsequent_indent=rest,
        break_long_words=False, break_on_hyphens=False,
    )  # fmt: skip


def figures(
    estimate: float, std_error: float, interval: tuple[float, float], alpha: float
) -> list[tuple[str, str]]:
    """The headline figures, to the place of the standard error's third digit."""
    places = 2 - int(np.floor(np.log10(std_error))) if 0 < std_error < np.inf else 4
    form = f".{max(places, 0)}f" if -6 <= places <= 8 else ".6g"
    return [
        ("Estimate", format(estimate, form)),
        ("Std. error", format(std_error, form)),
        (f"{100 * (1 - alpha):g}% interval", f"({interval[0]:{form}}, {interval[1]:{form}})"),
    ]


def summarise_fit(analysis: Analysis, alpha: float) -> Summary:
    """Everything that a reader needs to judge the estimate."""
    study, result = analysis.study, analysis.result
    settings, n_treated = study.settings, int(study.treated.sum())
    found = inference.Contrast("ATT", result.estimate, result.std_error, result.degrees_of_freedom)
    p_value = "< 0.001" if found.p_value < 0.001 else f"{found.p_value:.3f}"
    rows = f"{study.n:,} used: {n_treated:,} treated, {study.n - n_treated:,} controls"
    at_cutoff = plural(int(np.sum(study.margin == 0)), "row")
    side = "treated" if "=" in settings.treated else "not treated"
    facts = [
        ("Treated if", f"{settings.rule}; {at_cutoff} exactly at the cutoff ({side})"),
        ("Rows", rows),
    ]
    if study.dropped:
        reasons = "; ".join(f"{reason}: {count:,}" for reason, count in study.dropped.items())
        facts.append(("Dropped", f"{plural(len(study.used) - study.n, 'row')} ({reasons})"))
    facts += [("Covariates", _names(study.x.names)), ("Score covariates", _names(study.z.names))]
    if settings.weights is not None:
        facts.append(("Weights", settings.weights))
    errors = (
        "robust"
        if study.clusters is None
        else f"{study.n_clusters:,} clusters of {settings.cluster}"
    )
    facts += [
        ("Method", _METHODS[settings.method] + _splitting(analysis)),
        ("Standard error", f"{errors}; t with {result.degrees_of_freedom:,.0f} degrees of freedom"),
    ]
    notes = [f"Warning: {note}" for note in [analysis.overlap_note, *analysis.notes] if note]
    if settings.trim is not None:
        trimmed = n_treated - int(result.counted.sum())
        facts.append(
            ("Trimmed", f"{trimmed:,} of the {n_treated:,} treated (trim={settings.trim:g})")
        )
        if trimmed:
            notes.append(
                "Trimming changed the estimand: this is the average effect on the "
                f"{n_treated - trimmed:,} treated rows with comparable controls, "
                "not on all the treated."
            )
    what = (
        "Constant effect"
        if settings.method == "constant"
        else "Average effect on the treated (ATT)"
    )
    headline = figures(result.estimate, result.std_error, found.confint(alpha), alpha)
    return Summary(f"{what}: {settings.outcome}", [*headline, ("p-value", p_value)], facts, notes)


def _names(names: list[str]) -> str:
    more = f" and {len(names) - 20:,} more" if len(names) > 20 else ""
    return ", ".join(names[:20]) + more if names else "none"


def _splitting(analysis: Analysis) -> str:
    study, count = analysis.study, len(analysis.result.split_estimates)
    if study.settings.method != "matching":
        return ""
    if study.settings.split == "none":
        return ", unsplit"
    kind = "cross-fitted" if study.settings.split == "crossfit" else "not cross-fitted"
    if study.folds is not None:
        return f", {kind}, on the given folds"
    splits = "one split" if count == 1 else f"mean of {count:,} splits"
    return f", {kind}, {splits} (seed {study.settings.seed})"
