"""Progress indicators on standard error, for calls long enough to need one."""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any

from .._runtime import backend

_LONG = 2.0
_TICK = 1.0
_CURRENT = threading.local()


def _is_watched() -> bool:
    """Whether someone is waiting at a terminal or in a notebook."""
    try:
        return "ipykernel" in sys.modules or sys.stderr.isatty()
    except (AttributeError, ValueError):  # There is none, or it is closed.
        return False


@contextlib.contextmanager
def _ticking(tick: Callable[[], None]) -> Iterator[None]:
    """Call ``tick`` from another thread once the wait is long, unless an outer call does."""
    if getattr(_CURRENT, "busy", False):
        yield
        return
    done = threading.Event()

    def run() -> None:
        wait = _LONG
        while not done.wait(wait):
            wait = _TICK
            with contextlib.suppress(OSError, ValueError):
                tick()

    thread = threading.Thread(target=run, name="sattjax-progress", daemon=True)
    with contextlib.suppress(RuntimeError):  # The call can go on without, if no thread can start.
        thread.start()
    _CURRENT.busy = True
    try:
        yield
    finally:
        _CURRENT.busy = False
        done.set()
        if thread.is_alive():
            thread.join()


@contextlib.contextmanager
def progress_indicator(doing: str) -> Iterator[None]:
    """Count the seconds of a long, watched call on one line, and clear it at the end."""
    start, width = time.monotonic(), 0

    def tick() -> None:
        nonlocal width
        line = f"sattjax: {doing}, {time.monotonic() - start:.0f} s"
        width = len(line)
        print(f"{line}\r", end="", file=sys.stderr, flush=True)

    try:
        with _ticking(tick) if _is_watched() else contextlib.nullcontext():
            yield
    finally:
        if width:
            print(f"{' ' * width}\r", end="", file=sys.stderr, flush=True)


@contextlib.contextmanager
def progress_bar(total: int, show: bool | None) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the draws done. ``show=None`` waits to see if the run is long.

    Where standard error is a file or a notebook, a line is written for each tenth.
    """
    watched, lock = _is_watched(), threading.Lock()
    visible, done, tenths = bool(show), 0, -1
    bar: Any = None

    def draw() -> None:
        nonlocal bar, tenths
        if not watched or "ipykernel" in sys.modules:
            if 10 * done // total > tenths:
                tenths = 10 * done // total
                print(f"Bootstrap: {done:,} of {total:,} draws", file=sys.stderr, flush=True)
            return
        if bar is None:
            bar = stack.enter_context(_rich_bar())
            bar.add_task("Bootstrap", total=total, completed=done)
        bar.update(bar.task_ids[0], completed=done)

    def report(count: int | None = None) -> None:
        nonlocal done, visible
        with lock:
            done, visible = done if count is None else count, visible or count is None
            if visible:
                draw()

    waiting = _ticking(report) if show is None and watched else contextlib.nullcontext()
    with contextlib.ExitStack() as stack, waiting:
        yield report


def _rich_bar() -> Any:
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    return Progress(
        *columns, console=Console(stderr=True), redirect_stdout=False, redirect_stderr=False
    )


# What surrounds every public call that computes.


@contextlib.contextmanager
def working(doing: str) -> Iterator[None]:
    """Open the scope for computing, and show a progress indicator if it takes long."""
    with backend.host_scope(), progress_indicator(doing):
        yield
