"""Sphinx's settings. The sources are the README, these pages and the notebooks in examples.

The pages are plain Markdown, so that they read well in the repository too. The site needs no
network: formulas become MathML when it is built.
"""

import re
from pathlib import Path
from typing import Any

from docutils import nodes
from latex2mathml.converter import convert
from sphinx.application import Sphinx

import sattjax

project = "sattjax"
release = sattjax.__version__
html_show_copyright = False

root_doc = "docs/index"
include_patterns = ["README.md", "docs/*.md", "examples/*.ipynb"]
exclude_patterns = [".*", "build", "**/.ipynb_checkpoints"]
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon", "sphinx_copybutton"]

myst_enable_extensions = ["dollarmath"]
smartquotes_action = "D"  # Dashes only, so that options such as ">=" can be copied.
myst_heading_anchors = 3
myst_dmath_allow_digits = False  # So that "$5 and $10" is not a formula.
nb_execution_mode = "off"  # The tests run the notebooks.
# maketables gives each table in Typst as well as in HTML, and the site needs only the HTML.
suppress_warnings = ["mystnb.unknown_mime_type"]

autodoc_default_options = {"members": True}
autodoc_member_order = "bysource"
autodoc_class_signature = "separated"
autodoc_typehints = "none"
napoleon_use_ivar = True
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"sattjax {release}"
html_static_path = ["site"]
html_css_files = ["manual.css"]
html_copy_source = False
html_math_renderer = "mathml"


def add_navigation(app: Sphinx, name: str, source: list[str]) -> None:
    """Make the sidebar from the front page: a part for each heading, with the pages it lists."""
    if name != root_doc:
        return
    for section in source[0].split("\n## ")[1:]:
        caption = section.partition("\n")[0]
        links = re.findall(r"^- \[(.+?)\]\((.+?)\.(?:md|ipynb)\)", section, re.M)
        if links:
            entries = "\n".join(f"{title} <{page}>" for title, page in links)
            source[0] += f"\n```{{toctree}}\n:hidden:\n:caption: {caption}\n\n{entries}\n```\n"


def link_names(app: Sphinx, name: str, source: list[str]) -> None:
    """Make each name in the list of names a link to its docstring."""

    def link(found: re.Match[str]) -> str:
        return f"{{py:obj}}`{found[1]} <sattjax.{found[1].removeprefix('sj.')}>`"

    if name == "docs/api":
        source[0] = re.sub(r"`((?:sj|core|[A-Z]\w+)\.\w+)`", link, source[0])


def link_pages(app: Sphinx, what: str, name: str, obj: Any, options: Any, lines: list[str]) -> None:
    """Make a docstring's mention of a page, such as docs/drift.md, a link to it."""
    lines[:] = [re.sub(r"\b(docs/[\w-]+)\.md", r":doc:`/\1`", line) for line in lines]


def skip_constructors(app: Sphinx, what: str, name: str, *rest: Any) -> bool | None:
    """Users do not build results themselves, so the reference leaves their constructors out."""
    return True if name in ("__init__", "__new__") else None


def write_inline_formula(writer: Any, node: nodes.math) -> None:
    """Write a formula within a sentence."""
    writer.body.append(convert(node.astext()))
    raise nodes.SkipNode


def write_displayed_formula(writer: Any, node: nodes.math_block) -> None:
    """Write a formula on a line of its own."""
    writer.body.append(f'<div class="formula">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def write_entrance(app: Sphinx, error: Exception | None) -> None:
    """Lead from the top of the site to the front page, which lies in docs as its source does."""
    page = f"{root_doc}.html"
    (Path(app.outdir) / "index.html").write_text(
        f'<!doctype html><meta http-equiv="refresh" content="0; url={page}">'
        f'<title>sattjax</title><a href="{page}">The manual</a>\n',
        encoding="utf-8",
    )


def setup(app: Sphinx) -> None:
    """Register the functions above."""
    app.connect("source-read", add_navigation)
    app.connect("source-read", link_names)
    app.connect("autodoc-process-docstring", link_pages)
    app.connect("autodoc-skip-member", skip_constructors)
    app.connect("build-finished", write_entrance)
    app.add_html_math_renderer(
        "mathml", (write_inline_formula, None), (write_displayed_formula, None)
    )
