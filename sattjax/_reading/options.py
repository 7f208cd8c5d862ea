"""The choices that a user can make for a file."""

from typing import NamedTuple


class Options(NamedTuple):
    """The arguments of ``read_table``. None means that the file decides."""

    delimiter: str | None
    encoding: str | None
    decimal: str | None
    header_row: int | None
    footer_rows: int | None
    sheet: str | None
    missing: tuple[str, ...] | None


def option(name: str, value: object) -> str:
    """How to set an option, in Python and on the command line."""
    return f"{name}={value!r} (--{name.replace('_', '-')} {value!r})"
