"""What surrounds every public call that computes."""

import contextlib
from collections.abc import Iterator

from .._display.progress import sign_of_life
from .._runtime import host


@contextlib.contextmanager
def working(doing: str) -> Iterator[None]:
    """Open the scope for computing, and show a sign of life if it takes long."""
    with host.scope(), sign_of_life(doing):
        yield
