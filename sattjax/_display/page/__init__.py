"""The report: a whole study as one HTML file, which needs no network."""

import importlib.resources
from collections.abc import Sequence
from typing import Any

from ..._checks import check_alpha
from ..._diagnostics.checks import list_names
from ..._estimation.analysis import Analysis
from .. import escapes
from .sections import Options, overview, page


def render(analyses: Sequence[Analysis], placebo_outcomes: Any, groups: Any, alpha: float) -> str:
    """The file's text. With several outcomes, a table of them all comes first."""
    import jinja2

    names = list_names("placebo_outcomes", placebo_outcomes), list_names("groups", groups)
    options = Options(*names, check_alpha(alpha), importlib.import_module("sattjax").__version__)
    pages = [page(analysis, options) for analysis in analyses]
    environment = jinja2.Environment(
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        finalize=lambda value: escapes.plain(value) if type(value) is str else value,
    )
    template = importlib.resources.files(__name__).joinpath("report.html").read_text("utf-8")
    return (
        environment.from_string(template)
        .render(
            title=pages[0].title if len(pages) == 1 else f"Effects on {len(pages):,} outcomes",
            overview=overview(pages, options.alpha) if len(pages) > 1 else None,
            pages=pages,
            version=options.version,
        )
        .lstrip()
    )
