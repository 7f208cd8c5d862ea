"""A summary laid out as text, HTML, LaTeX or Markdown."""

import html
import textwrap
from collections.abc import Iterable
from typing import Any

from . import escapes

_WIDTH = 88
Facts = list[tuple[str, str]]


class Summary(str):
    """A report that is a string when printed, and a table in a notebook."""

    _parts: tuple[str, list[dict[str, str]], list[Facts], list[str], str]

    def __new__(
        cls, title: str, rows: list[dict[str, str]], blocks: list[Facts], notes: list[str],
        advice: str = "",
    ) -> "Summary":  # fmt: skip
        """Lay out a title, rows of figures, a line of advice, blocks of facts, and notes."""
        blocks, table = [block for block in blocks if block], _cells(rows)
        widths = [max(map(len, column)) for column in zip(*table, strict=True)]
        lines = [escapes.plain(title), ""]
        for cells in table:
            columns = zip(table[0], cells, widths, strict=True)
            lines.append("   ".join(c.rjust(w) if name else c.ljust(w) for name, c, w in columns))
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
        return summary

    def __getnewargs__(self) -> Any:
        return self._parts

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
        """The summary as a LaTeX ``tabular``, which needs no package."""
        title, rows, blocks, notes, advice = self._parts
        table, size = _cells(rows), len(rows[0])

        def wide(content: str, span: int = size, share: float = 0.9) -> str:
            return (
                rf"\multicolumn{{{span}}}{{p{{{share}\linewidth}}}}{{{escapes.latex(content)}}} \\"
            )

        lines = [rf"\begin{{tabular}}{{l{'r' * (size - 1)}}}", r"\hline", wide(title), r"\hline"]
        lines += [rf"{' & '.join(map(escapes.latex, cells))} \\" for cells in table]
        lines += [wide(advice)] if advice else []
        for block in blocks:
            lines += [
                r"\hline",
                *(f"{escapes.latex(k)} & {wide(v, size - 1, 0.65)}" for k, v in block),
            ]
        return "\n".join([*lines, r"\hline", *map(wide, notes), r"\end{tabular}"])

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


def _wrap(content: str, first: str, rest: str) -> list[str]:
    return textwrap.wrap(
        escapes.plain(content), _WIDTH, initial_indent=first, subsequent_indent=rest,
        break_long_words=False, break_on_hyphens=False,
    )  # fmt: skip
