"""A summary laid out as text, HTML, LaTeX or Markdown, and how it prints its numbers."""

import html
import math
import textwrap
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from .._errors import p_cell
from .._estimation.contrasts import Contrast, excluded, rays_or_interval
from .._estimation.rays import Stretch
from . import escapes

# A summary laid out as text, HTML, LaTeX or Markdown.


_WIDTH = 88
#: The characters of small type that fit across the text of LaTeX's standard article.
_LATEX_WIDTH = 82
Facts = list[tuple[str, str]]


class Summary(str):
    """A report that is a string when printed, and a table in a notebook."""

    _parts: tuple[str, list[dict[str, str]], list[Facts], list[str], str]
    _table_notes: list[str]

    def __new__(
        cls, title: str, rows: list[dict[str, str]], blocks: list[Facts], notes: list[str],
        advice: str = "", table_notes: list[str] | None = None,
    ) -> "Summary":  # fmt: skip
        """Lay out a title, rows of figures, a line of advice, blocks of facts, and notes.

        ``table_notes`` take the place of the advice and the notes in a table for print.
        """
        blocks = [block for block in blocks if block]
        table = [[escapes.plain(cell) for cell in cells] for cells in _cells(rows)]
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [escapes.plain(title), ""]
        for cells in table:
            columns = zip(table[0], cells, widths, strict=True)
            padded = (c.rjust(w) if name else c.ljust(w) for name, c, w in columns)
            lines.append("   ".join(padded).rstrip())
        lines += ["", advice] if advice else []
        indent = max(len(label) for block in blocks for label, _ in block) + 2
        for block in blocks:
            lines.append("")
            for label, value in block:
                lines += _wrap(value, label.ljust(indent), " " * indent)
        for note in notes:
            lines += ["", *_wrap(note, "", "")]
        summary = super().__new__(cls, "\n".join(lines))
        summary._parts = title, rows, blocks, notes, advice
        summary._table_notes = table_notes or []
        return summary

    def __getnewargs__(self) -> Any:
        return *self._parts, self._table_notes

    def __repr__(self) -> str:
        return str(self)

    def to_html(self) -> str:
        """The summary as an HTML fragment."""
        title, rows, blocks, notes, advice = self._parts

        def tag(name: str, content: str, style: str = "") -> str:
            start = f'{name} style="text-align:{style}"' if style else name
            return f"<{start}>{html.escape(escapes.plain(content))}</{name}>"

        def line(name: str, cells: Iterable[str]) -> str:
            return f"<tr>{''.join(tag(name, cell, 'right') for cell in cells)}</tr>"

        head, body = line("th", rows[0]), "".join(line("td", row.values()) for row in rows)
        facts = "".join(
            f"<tr>{tag('th', k, 'left')}{tag('td', v, 'left')}</tr>" for b in blocks for k, v in b
        )
        # The two classes keep a notebook's MathJax away from dollar signs in names.
        return (
            f'<div class="tex2jax_ignore mathjax_ignore"><p>{tag("strong", title)}</p>'
            f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"
            f"{advice and tag('p', advice)}"
            f"<table><tbody>{facts}</tbody></table>{''.join(tag('p', n) for n in notes)}</div>"
        )

    def to_latex(self) -> str:
        """A table for print, as a LaTeX ``tabular`` that fills the line and needs no package.

        It gives no advice. Its notes say what was assumed, and what each warning found.
        """
        title, rows, blocks, *_ = self._parts
        lines = [r"\hline", _paragraph(rf"\textbf{{{escapes.latex(title)}}}"), r"\hline"]
        lines += [*_latex_figures(rows), r"\hline"]
        for block in blocks:
            lines += [*_latex_facts(block), r"\hline"]
        if self._table_notes:
            notes = escapes.latex(" ".join(self._table_notes))
            lines.append(_paragraph(rf"\footnotesize\textit{{Notes.}} {notes}"))
        return "\n".join([r"\begin{tabular}{@{}p{\linewidth}@{}}", *lines, r"\end{tabular}"])

    def to_markdown(self) -> str:
        """The summary as Markdown tables."""
        title, rows, blocks, notes, advice = self._parts

        def table(cells: list[Any], align: str) -> str:
            lines = [f"| {' | '.join(map(escapes.markdown, line))} |" for line in cells]
            return "\n".join([lines[0], f"|{align * len(cells[0])}", *lines[1:]])

        facts = table([("", ""), *(fact for block in blocks for fact in block)], ":--|")
        parts = [f"**{escapes.markdown(title)}**", table(_cells(rows), "--:|"), advice, facts]
        return "\n\n".join([*filter(None, parts), *map(escapes.markdown, notes)])

    def _repr_html_(self) -> str:
        return self.to_html()


def _cells(rows: list[dict[str, str]]) -> list[list[str]]:
    return [list(rows[0]), *(list(row.values()) for row in rows)]


def _paragraph(content: str) -> str:
    return rf"\rule{{0pt}}{{2.6ex}}\raggedright {content} \tabularnewline[0.5ex]"


def _latex_figures(rows: list[dict[str, str]]) -> list[str]:
    """The figures, spread over the line. Names that are too long for it are wrapped."""
    head, *body = _cells(rows)
    length = sum(max(map(len, column)) + 2 for column in zip(head, *body, strict=True))
    first = r"p{0.28\linewidth}" if length > _LATEX_WIDTH and not head[0] else "l"
    lines = [" & ".join(map(escapes.latex, head))]
    for name, *cells in body:
        label = escapes.latex_number(name) if head[0] else escapes.latex(name)
        lines.append(" & ".join([rf"\raggedright {label}", *map(escapes.latex_number, cells)]))
    columns = rf"@{{\extracolsep{{\fill}}}}{first}{'r' * (len(head) - 1)}@{{}}"
    return [
        rf"\small\setlength{{\tabcolsep}}{{2pt}}\begin{{tabular*}}{{\linewidth}}{{{columns}}}",
        rf"\rule{{0pt}}{{2.6ex}}{lines[0]} \\",
        *(rf"{line} \\" for line in lines[1:]),
        r"\end{tabular*} \tabularnewline",
    ]


def _latex_facts(block: Facts) -> list[str]:
    return [
        r"\small\begin{tabular}{@{}p{0.27\linewidth}@{}p{0.73\linewidth}@{}}",
        r"\noalign{\smallskip}",
        *(
            rf"\raggedright {escapes.latex(label)} & \raggedright {escapes.latex(value)} "
            r"\tabularnewline"
            for label, value in block
        ),
        r"\end{tabular} \tabularnewline",
    ]


def _wrap(content: str, first: str, rest: str) -> list[str]:
    return textwrap.wrap(
        escapes.plain(content), _WIDTH, initial_indent=first, subsequent_indent=rest,
        break_long_words=False, break_on_hyphens=False,
    )  # fmt: skip


# Estimates and p-values as a summary prints them.


def figures(
    estimate: float,
    std_error: float,
    interval: tuple[float, float],
    alpha: float,
    like: float = 0,
    between: Stretch = None,
) -> dict[str, str]:
    """The headline figures, to the third digit of the standard error.

    The rows of a table line up by taking that of ``like``, unless it would leave them one digit.
    A set that is two rays has the digits of what lies ``between`` them.
    """
    scale = like if like > 0 and not 0 < 10 * std_error < like else std_error
    scale = scale if between is None else min(scale, between[1] - between[0])
    places = 2 - int(np.floor(np.log10(scale))) if 0 < scale < np.inf else 4
    form = f".{max(places, 0)}f" if -6 <= places <= 8 else ".6g"
    pieces = (f"({low:{form}}, {high:{form}})" for low, high in rays_or_interval(interval, between))
    return {
        "Estimate": format(estimate, form),
        "Std. error": format(std_error, form),
        f"{100 * (1 - alpha):g}% interval": " or ".join(pieces),
    }


class ShownEstimate(NamedTuple):
    """A contrast with its interval, which is found once since a robust one takes a search."""

    contrast: Contrast
    interval: tuple[float, float]
    alpha: float
    #: If the set is two rays, what lies between them.
    between: Stretch = None

    @classmethod
    def of(cls, contrast: Contrast, alpha: float) -> "ShownEstimate":
        """An estimate with the interval that misses with chance ``alpha``."""
        interval = contrast.confint(alpha)
        return cls(contrast, interval, alpha, excluded(contrast, interval, alpha))

    @property
    def width(self) -> float:
        """The width of the interval."""
        return self.interval[1] - self.interval[0]

    def figures(self, like: float = 0) -> dict[str, str]:
        """The estimate, its standard error and its interval."""
        found = self.contrast
        return figures(
            found.estimate, found.std_error, self.interval, self.alpha, like, self.between
        )

    def row(self, name: str, like: float = 0) -> dict[str, str]:
        """A named row of a table, with the p-value."""
        return {"": name, **self.figures(like), "p-value": p_cell(self.contrast.p_value)}


def score_range(low: float, high: float) -> str:
    """Two scores, to the third digit of the distance between them."""
    if low == high:
        return f"{low:.6g}"
    places = max(2 - math.floor(math.log10(high - low)), 0)
    return " to ".join(f"{round(end, places) + 0.0:.12g}" for end in (low, high))
