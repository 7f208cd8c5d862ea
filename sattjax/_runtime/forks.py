"""JAX's threads do not survive a fork, so a child that needed them would hang."""

import os
import sys

from .._errors import DataError

#: The process that first computed here.
_STARTED: list[int] = []


def refuse_forked() -> None:
    """Refuse to go on in a child of a process that has computed."""
    if not _STARTED:
        _STARTED.append(os.getpid())
    if _STARTED[0] != os.getpid():
        raise DataError(
            "This process was forked from one that had already used sattjax, and JAX would hang "
            "in it. Start workers with multiprocessing.get_context('spawn'), or use joblib."
        )


def _before_fork() -> None:
    """The parent may have started JAX by itself."""
    if not _STARTED and getattr(sys.modules.get("jax._src.xla_bridge"), "_backends", None):
        _STARTED.append(os.getpid())


if hasattr(os, "register_at_fork"):
    os.register_at_fork(before=_before_fork)
