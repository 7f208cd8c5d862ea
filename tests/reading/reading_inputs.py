"""Random text files: tables of many kinds of cell, and the same with damage done to them."""

import bz2
import gzip
import lzma

WORDS = """
    NA N/A . .. .a - -- ? nan NaN NAN -nan nan(1) inf -Inf Infinity null #N/A #DIV/0!
    0 -0 +0 -0.0 +1 007 7 1.1 1.10 1. .5 -.5 1e5 1E5 1e+05 1e 1e999 1e-999 0x1F 1_0
    1,2 1,2,3 ,5 1,234 1.234 1.234,5 1,234.5 1.234.567 987 $5 (5) 5- 12% -99 -99.0 -99,0
    9007199254740993 -9007199254740993 9223372036854775808 9007199254740993.0
    true FALSE Total a b x0 x1 2020-01-31 4.9e-324 2.2250738585072011e-308
"""
ODD = [
    *WORDS.split(),
    *["", " ", " 1", "1 ", "1\t", "1 234", "\xa0", "a\xa0", "a\u200b", "e\u0301", "\u22125"],
    *['"', 'a"b', ' "a"', '="007"', "a\nb", "a\r\nb", "a\n1,2,3", "a\n", "\ufeff1", "\x1c1"],
    *["\u0663", "\uff11", "\u0131nf", "Source: us", "1" * 70, "0." + "3" * 400],
]
KINDS = [
    lambda r: repr(r.gauss(0, 1)),
    lambda r: repr(r.gauss(0, 1) * 10.0 ** r.randint(-320, 15)),
    lambda r: repr(r.random()),
    lambda r: f"{r.uniform(-9, 9):.25f}",
    lambda r: f"{r.uniform(1, 4):.3f}",
    lambda r: f"{r.uniform(0, 30):.2f}",
    lambda r: f"{r.uniform(1, 2000):.3e}",
    lambda r: str(round(r.uniform(1, 9), r.randint(0, 2))),
    lambda r: f"{r.randint(1, 3)}.{r.randint(1, 12)}",
    lambda r: str(r.randint(0, 1)),
    lambda r: str(r.randint(-120, 2000)),
    lambda r: f"{r.randint(0, 120):0{r.choice([1, 3, 3])}}",
    lambda r: str(2**60 + r.randint(0, 5)),
    lambda r: f"{r.randint(1, 30000):,}",
    lambda r: r.choice(["north", "south", "süd", "New York", "a, b", 'say "no"', "東京"]),
    lambda r: r.choice(["True", "False"]),
    lambda r: "",
    lambda r: r.choice(ODD),
]
PIECES = [
    *(bytes([code]) for code in b'",;\t| \r\n\x00\x1a\xff\xc3.-e0'),
    *[b"\r\n", b'""', b"\xef\xbb\xbf", b"\xff\xfe", b"sep=;\n", b",,,\n", b"\x1f\x8b", b"#"],
]
OPTIONS = {
    "delimiter": [",", ";", "tab", " ", "|", ".", "1", "§", "", '"', "\\", "\x00"],
    "encoding": ["utf-8", "utf-8-sig", "cp1254", "utf-16", "utf-32", "shift_jis", "utf-7", "hex"],
    "decimal": [".", ","],
    "header_row": [1, 2, 3, 900],
    "footer_rows": [0, 1, 900],
    "missing": [[], [-99], ["-99,0", "x0"], [0, 1.1], "NA", [2**60, 1e999], ["1.234", "007"]],
}


def table(r):
    """The text of a table that is clean, or nearly so."""
    width, delimiter = r.randint(1, 5), r.choice(",,,,;;\t| ")
    kinds = [r.choice(KINDS) for _ in range(width)]
    gaps, odd = r.choice([0, 0, 0.2]), r.choice([0, 0, 0.01, 0.05])
    gap, commas = r.choice(["", "", "NA", ".", "-", "-99"]), r.random() < 0.2
    always = r.random() < 0.2

    def cell(kind):
        text = r.choice(ODD) if r.random() < odd else gap if r.random() < gaps else kind(r)
        return text.translate(str.maketrans(".,", ",.")) if commas and text != "." else text

    def field(text):
        needed = any(sign in text for sign in (delimiter, '"', "\n")) and r.random() > odd
        return '"' + text.replace('"', '""') + '"' if always or needed else text

    rows = [[f"x{j}" if r.random() < 0.9 else r.choice(ODD) for j in range(width)]]
    rows += [[cell(kind) for kind in kinds] for _ in range(r.choice([1, 3, 8, 30, 30, 220]))]
    for extra in (rows[0], [""] * width, [], ["Notes"], [r.choice(ODD)] + [""] * (width - 1)):
        if r.random() < 0.04:
            rows.insert(r.choice([0, len(rows), r.randint(0, len(rows))]), extra)
    end = r.choice(["\n", "\n", "\r\n", "\r"])
    return end.join(delimiter.join(map(field, row)) for row in rows) + r.choice([end, end, ""])


def damage(data, r):
    data = bytearray(data)
    for _ in range(r.choice([1, 1, 2, 5, 30])):
        at, span = r.randint(0, len(data)), r.choice([0, 0, 1, 1, 9, 10**6])
        copied = data[r.randint(0, len(data)) :][: r.randint(1, 40)]
        piece = r.choice([r.choice(PIECES), r.choice(ODD).encode(), r.randbytes(2), copied, b""])
        data[at : at + span] = piece * r.choice([1] * 30 + [3, 500])
    return bytes(data)


def saved(r, damaged):
    """A file's bytes, and options to read it with."""
    data = table(r).encode(r.choice(["utf-8"] * 9 + ["utf-8-sig", "utf-16", "cp1252"]), "replace")
    if damaged:
        data = damage(data, r)
    if r.random() < 0.06:
        data = r.choice([lambda x: gzip.compress(x, mtime=0), bz2.compress, _xz])(data)
        data = damage(data, r) if damaged and r.random() < 0.3 else data
    share = {"missing": 0.2, "decimal": 0.2}
    chosen = [name for name in OPTIONS if r.random() < share.get(name, 0.05 * damaged)]
    return data, {name: r.choice(OPTIONS[name]) for name in chosen}


def _xz(data):
    return lzma.compress(data, preset=0)
