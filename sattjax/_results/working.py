"""What surrounds every public call that computes."""

import contextlib
from collections.abc import Iterator

from .._display.progress import progress_indicator
from .._runtime import backend


@contextlib.contextmanager
def working(doing: str) -> Iterator[None]:
    """Open the scope for computing, and show a progress indicator if it takes long."""
    with backend.host_scope(), progress_indicator(doing):
        yield
