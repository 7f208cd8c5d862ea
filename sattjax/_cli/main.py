"""The entry point: one clear line for each warning or error, and no traceback."""

import os
import sys
import warnings
from collections.abc import Sequence
from typing import Any

from .._display.escapes import plain
from .._errors import DataError
from .parser import build_parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run a command and return its exit status."""
    options = build_parser().parse_args(argv)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")
    messages: list[str] = []

    def show(message: Warning | str, *_: Any, **__: Any) -> None:
        messages.append(str(message))
        print(f"sattjax: warning: {plain(message)}", file=sys.stderr)

    try:
        from . import check, commands

        with warnings.catch_warnings():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = show
            home = check if options.command == "check" else commands
            getattr(home, options.command)(options, messages)
            sys.stdout.flush()
    except KeyboardInterrupt:
        kept = " The same command resumes it." if getattr(options, "checkpoint", None) else ""
        return _fail(f"Interrupted.{kept}", 130)
    except BrokenPipeError:
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (DataError, OSError) as error:
        return _fail(str(error), 1)
    except MemoryError:
        return _fail("The memory ran out. Use fewer rows or columns, or a larger machine.", 1)
    except Exception as error:
        if os.environ.get("SATTJAX_TRACEBACK"):
            raise
        return _fail(
            f"Unexpected {type(error).__name__}: {error}. This is a bug; "
            "set SATTJAX_TRACEBACK=1 to see where.",
            70,
        )
    return 0


def _fail(message: str, status: int) -> int:
    print(f"sattjax: error: {plain(' '.join(message.splitlines()))}", file=sys.stderr)
    return status
