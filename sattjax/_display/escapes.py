"""Users' text stays text: escapes for each place that it is shown."""

import re
import unicodedata

_LATEX = {
    **{sign: "\\" + sign for sign in "&%$#_{}"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",
    "]": "{]}",
    "*": "{*}",
    "²": r"\textsuperscript{2}",
}


def plain(text: object) -> str:
    """With control characters spelt out, so that they cannot drive a terminal."""
    return "".join(
        ascii(sign)[1:-1] if unicodedata.category(sign) in ("Cc", "Cf", "Cs", "Zl", "Zp") else sign
        for sign in str(text)
    )


def latex(text: object) -> str:
    """For a LaTeX table."""
    return "".join(_LATEX.get(sign, sign) for sign in plain(text))


def markdown(text: object) -> str:
    """For a Markdown table, which may also render HTML and mathematics."""
    escaped = re.sub(r"([\\`*_\[\]|$~!])", r"\\\1", plain(text))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def plot_label(text: object) -> str:
    """For matplotlib, which reads mathematics between dollar signs."""
    return plain(text).replace("$", r"\$")


def csv_cell(value: object) -> object:
    """For a spreadsheet, which runs a text cell that starts like a formula."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value
