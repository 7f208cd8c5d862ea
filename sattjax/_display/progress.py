"""A progress bar on standard error, for runs long enough to need one."""

import contextlib
import sys
import time
from collections.abc import Callable, Iterator
from typing import Any

_LONG = 2.0


@contextlib.contextmanager
def progress_bar(total: int, show: bool | None) -> Iterator[Callable[[int], None]]:
    """Yield a function that takes the draws done. ``show=None`` waits to see if the run is long.

    Where standard error is a file, as in a batch job, a line is written for each tenth.
    """
    watched = "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())
    start, tenths = time.monotonic(), -1
    bar: Any = None

    def report(done: int) -> None:
        nonlocal bar, tenths
        long = time.monotonic() - start > _LONG and done < total
        if show is False or (show is None and bar is None and not (watched and long)):
            return
        if not watched or "ipykernel" in sys.modules:
            if 10 * done // total > tenths:
                tenths = 10 * done // total
                print(f"Bootstrap: {done:,} of {total:,} draws", file=sys.stderr, flush=True)
            return
        if bar is None:
            bar = stack.enter_context(_rich_bar())
            bar.add_task("Bootstrap", total=total, completed=done)
        bar.update(bar.task_ids[0], completed=done)

    with contextlib.ExitStack() as stack:
        yield report


def _rich_bar() -> Any:
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = *Progress.get_default_columns(), MofNCompleteColumn()
    return Progress(*columns, console=Console(stderr=True), redirect_stdout=False)
