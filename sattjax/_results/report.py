"""Writing the report of a fit, or of several."""

import os
from collections.abc import Sequence
from typing import Any

from .._display.page import render
from .._errors import DataError
from .._estimation.analysis import Analysis
from .._storage.archive import replacing


def write_report(
    analyses: Sequence[Analysis], path: Any, placebo_outcomes: Any, groups: Any, alpha: float
) -> None:
    """A path that cannot be written is refused before any work."""
    is_path = isinstance(path, str | os.PathLike)
    if not (is_path and str(os.fspath(path)).lower().endswith((".html", ".htm"))):
        raise DataError(
            f"A report is one HTML file, so its path must end in .html; not {path!r}. For a PDF, "
            "print that file from a browser."
        )
    with replacing(path) as draft:
        draft.write_text(render(analyses, placebo_outcomes, groups, alpha), encoding="utf-8")
