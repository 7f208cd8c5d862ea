"""Run the manual's code, and write what it draws and prints into the manual.

    python docs/refresh.py [PAGE or NOTEBOOK ...]

A Python block that draws must be followed by the link to its picture. A text block holds what
the code before it printed. The tests run the pages through ``run_page`` too, and write nothing.

A notebook's stored output is replaced by that of a fresh run. The tests compare the two, and
loosely in a cell with the tag "noisy", which is for timings and for what a network learnt.
"""

import contextlib
import io
import os
import re
import shlex
import sys
import tempfile
from collections.abc import Iterator
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import nbclient
import nbformat
from matplotlib.figure import Figure
from PIL import Image

from sattjax._cli.main import main

ROOT = Path(__file__).resolve().parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
NOTEBOOKS = sorted(ROOT.glob("examples/*.ipynb"))
_NUMBER = re.compile(r"-?\d+(?:,\d{3})*(?:\.\d+)?(?:e[-+]?\d+)?")
_BLOCK = re.compile(r"^```(?P<kind>\w+)\n(?P<body>.*?)^```$", re.S | re.M)
_PICTURE = re.compile(r"\s*(?:```text\n(?:(?!```).)*```\s*)?!\[[^]]*\]\(([^)]+)\)", re.S)


class NoDataError(Exception):
    """A page reads one of the public files that validation.md describes, and they are absent."""


class Printed(NamedTuple):
    """A text block of a page, and what the code before it really printed."""

    block: re.Match[str]
    output: str


class Drawn(NamedTuple):
    """A figure that a block drew, and the picture that the page shows after it, if any."""

    figure: Figure
    picture: Path | None


def run_page(page: Path) -> Iterator[Printed | Drawn]:
    """Run a page's Python blocks and sattjax commands in order, in the current folder."""
    text = page.read_text(encoding="utf-8")
    names: dict[str, Any] = {}
    output = io.StringIO()
    plt.close("all")
    for block in _BLOCK.finditer(text):
        if block["kind"] == "text":
            yield Printed(block, output.getvalue())
            continue
        if "SATTJAX_DATA" in block["body"] and not os.environ.get("SATTJAX_DATA"):
            raise NoDataError(f"{page.name} needs SATTJAX_DATA to name the folder of public data")
        with contextlib.redirect_stdout(io.StringIO()) as output:
            if block["kind"] == "python":
                exec(compile(block["body"], f"<{page.name}>", "exec"), names)
            elif block["kind"] == "sh":
                _run_commands(block["body"])
        link = _PICTURE.match(text, block.end())
        for number in plt.get_fignums():
            yield Drawn(plt.figure(number), page.parent / link[1] if link else None)
            link = None  # A block has one picture.
        plt.close("all")


def _run_commands(script: str) -> None:
    for line in script.replace("\\\n", " ").splitlines():
        if line.startswith("sattjax ") and main(shlex.split(line)[1:]) != 0:
            raise RuntimeError(f"This command failed: {line}")


def refresh(page: Path) -> None:
    """Write the page's pictures, and replace any text block that is out of date."""
    text, outdated = page.read_text(encoding="utf-8"), []
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        for result in run_page(page):
            if isinstance(result, Printed):
                if result.output != result.block["body"]:
                    outdated.append(result)
            elif result.picture is None:
                print(f"{page.name} draws a figure that it does not show.")
            else:
                _save_small(result.figure, result.picture)
    for block, output in reversed(outdated):
        text = text[: block.start("body")] + output + text[block.end("body") :]
    if outdated:
        page.write_text(text, encoding="utf-8")
        print(f"{page.name} prints something new. Check the sentences that quote its figures.")


def _save_small(figure: Figure, path: Path) -> None:
    """A palette of 128 colours makes the file about a third of the size."""
    full = io.BytesIO()
    figure.savefig(full, format="png", dpi=120, bbox_inches="tight")
    image = Image.open(full).convert("RGB")
    image.quantize(128, Image.Quantize.MAXCOVERAGE).save(path, optimize=True)


def run_notebook(path: Path) -> nbformat.NotebookNode:
    """The notebook with the output of a fresh run in an empty folder."""
    if "SATTJAX_DATA" in path.read_text("utf-8") and not os.environ.get("SATTJAX_DATA"):
        raise NoDataError(f"{path.name} needs SATTJAX_DATA to name the folder of public data")
    notebook = nbformat.read(path, as_version=4)
    metadata = notebook.metadata.copy()
    client = nbclient.NotebookClient(
        notebook, timeout=1800, record_timing=False, coalesce_streams=True
    )
    # Under another backend than the kernel's own, no picture would be stored.
    environment = {name: value for name, value in os.environ.items() if name != "MPLBACKEND"}
    with tempfile.TemporaryDirectory() as folder:
        client.execute(cwd=folder, env=environment)
    notebook.metadata = metadata
    for cell in notebook.cells:
        if "outputs" in cell:  # Warnings hold paths, and progress indicators come and go.
            cell.outputs = [output for output in cell.outputs if output.get("name") != "stderr"]
    return notebook


def shown(cell: nbformat.NotebookNode) -> str:
    """The text that a cell prints or displays."""
    texts = []
    for output in cell.get("outputs", []):
        forms = output.get("data", {})
        if "image/png" not in forms:
            texts.append(
                output.get("text", forms.get("text/plain", forms.get("text/markdown", "")))
            )
    return "\n".join(texts)


def agrees(stored: str, fresh: str, noisy: bool) -> bool:
    """Whether two outputs have the same words, and numbers that differ only in rounding.

    Noisy outputs need only have as many numbers, each within a quarter or within 0.02.
    """
    old, new = ([Decimal(n.replace(",", "")) for n in _NUMBER.findall(t)] for t in (stored, fresh))
    if len(old) != len(new):
        return False
    pairs = zip(old, new, strict=True)
    if noisy:
        return all(abs(a - b) <= max(abs(a) / 4, Decimal("0.02")) for a, b in pairs)
    if _NUMBER.sub("#", stored).split() != _NUMBER.sub("#", fresh).split():
        return False
    return all(abs(a - b) <= Decimal(10) ** int(a.as_tuple().exponent) for a, b in pairs)


def refresh_notebook(path: Path) -> None:
    """Store the output of a fresh run in the notebook."""
    stored, fresh = nbformat.read(path, as_version=4), run_notebook(path)
    nbformat.write(fresh, path)
    if list(map(shown, stored.cells)) != list(map(shown, fresh.cells)):
        print(f"{path.name} prints something new. Check the sentences that quote its figures.")


if __name__ == "__main__":
    plt.switch_backend("agg")
    for chosen in [Path(name).resolve() for name in sys.argv[1:]] or PAGES + NOTEBOOKS:
        (refresh_notebook if chosen.suffix == ".ipynb" else refresh)(chosen)
