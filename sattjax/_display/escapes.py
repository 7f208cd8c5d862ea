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
    "`": r"\textasciigrave{}",
    '"': r"\texttt{\char34}",
    "≥": r"$\geq$",
    "≤": r"$\leq$",
    "≠": r"$\neq$",
    "≈": r"$\approx$",
    "\N{MINUS SIGN}": "$-$",
}
#: The Greek letters that LaTeX's mathematics has, and its text does not.
_GREEK = {
    **{
        unicodedata.lookup(f"GREEK SMALL LETTER {name.replace('lambda', 'lamda')}"): name
        for name in (
            *("alpha", "beta", "gamma", "delta", "epsilon", "zeta", "eta", "theta", "iota"),
            *("kappa", "lambda", "mu", "nu", "xi", "pi", "rho", "sigma", "tau", "upsilon", "phi"),
            *("chi", "psi", "omega"),
        )
    },
    **{
        unicodedata.lookup(f"GREEK CAPITAL LETTER {name.replace('Lambda', 'Lamda')}"): name
        for name in (
            "Gamma",
            "Delta",
            "Theta",
            "Lambda",
            "Xi",
            "Pi",
            "Sigma",
            "Phi",
            "Psi",
            "Omega",
        )
    },
}
_LATEX |= {letter: rf"$\{name}$" for letter, name in _GREEK.items()}


def plain(text: object) -> str:
    """Text with control characters spelt out, so that they cannot drive a terminal."""
    if str(text).isprintable():
        return str(text)
    return "".join(
        ascii(sign)[1:-1] if unicodedata.category(sign) in ("Cc", "Cf", "Cs", "Zl", "Zp") else sign
        for sign in str(text)
    )


def latex(text: object) -> str:
    """Text escaped for a LaTeX table."""
    escaped = "".join(_LATEX.get(sign, sign) for sign in plain(text))
    escaped = re.sub(r"(?<![^ (])-(?=\d)", "$-$", escaped)  # The sign of a number is no hyphen.
    escaped = re.sub(r"(?<![^ (])'(?=[^ '])", "`", escaped)  # An opening quotation mark.
    return re.sub(r"([-'])(?=\1)", r"\1{}", escaped)  # Two of these would join into one sign.


def latex_number(text: str) -> str:
    """A figure for a LaTeX table. It holds none of the user's text."""
    return re.sub(r"(-?)\binf\b", r"$\1\\infty$", latex(text))


def markdown(text: object) -> str:
    """Text escaped for a Markdown table, which may also render HTML and mathematics."""
    escaped = re.sub(r"([\\`*_\[\]|$~!])", r"\\\1", plain(text))
    return escaped.replace("&", "&amp;").replace("<", "&lt;").replace(">", "&gt;")


def plot_label(text: object) -> str:
    """Text escaped for matplotlib, which reads mathematics between dollar signs."""
    return plain(text).replace("$", r"\$")


def csv_cell(value: object) -> object:
    """A value escaped for a spreadsheet, which runs a text cell that starts like a formula."""
    risky = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if risky else value
