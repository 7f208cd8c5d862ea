"""A summary laid out as text, HTML, LaTeX or Markdown."""

import html
import textwrap
from typing import Any

from . import escapes

_WIDTH = 88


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
        lines = [escapes.plain(title), ""]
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
            return f"<{start}>{html.escape(escapes.plain(content))}</{name}>"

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
            return rf"\multicolumn{{2}}{{p{{0.9\linewidth}}}}{{{escapes.latex(content)}}} \\"

        lines = [r"\begin{tabular}{lp{0.65\linewidth}}", r"\hline", wide(title), r"\hline"]
        for block in (figures, facts):
            lines += [rf"{escapes.latex(k)} & {escapes.latex(v)} \\" for k, v in block] + [
                r"\hline"
            ]
        return "\n".join([*lines, *map(wide, notes), r"\end{tabular}"])

    def to_markdown(self) -> str:
        """The summary as a Markdown table."""
        title, figures, facts, notes = self._parts
        rows = [f"| {escapes.markdown(k)} | {escapes.markdown(v)} |" for k, v in [*figures, *facts]]
        table = "\n".join([f"| {escapes.markdown(title)} | |", "|:--|:--|", *rows])
        return "\n\n".join([table, *map(escapes.markdown, notes)])

    def _repr_html_(self) -> str:
        return self.to_html()


def _wrap(content: str, first: str, rest: str) -> list[str]:
    return textwrap.wrap(
        escapes.plain(content), _WIDTH, initial_indent=first, subsequent_indent=rest,
        break_long_words=False, break_on_hyphens=False,
    )  # fmt: skip
