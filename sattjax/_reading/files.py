"""Open a file that may be compressed."""

import bz2
import contextlib
import gzip
import lzma
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

from .._errors import DataError
from .._phrases import listing
from . import limits

_CLUTTER = re.compile(r"/$|(^|/)(__MACOSX/|\.[^./]|Thumbs\.db$|(readme|licen[cs]e)\b[^/]*$)", re.I)


def _open_zip(path: Path) -> IO[bytes]:
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not _CLUTTER.search(name)]
        if len(names) != 1:
            held = f"several files: {listing(names)}" if names else "no data file"
            raise DataError(f"It is a zip archive of {held}. Unpack it, and name the table.")
        return archive.open(names[0])


#: For each kind of compression, the function that opens it.
COMPRESSIONS: dict[str, Any] = {
    "gzip": gzip.open,
    "bzip2": bz2.open,
    "xz": lzma.open,
    "zip": _open_zip,
}


class DataFile(NamedTuple):
    """A file, whose content is unpacked as it is read."""

    path: Path
    compression: str | None = None

    @contextlib.contextmanager
    def open(self) -> Iterator[IO[bytes]]:
        """The content, from its start."""
        if self.compression is None:
            with self.path.open("rb") as stream:
                yield stream
            return
        try:
            with COMPRESSIONS[self.compression](self.path) as stream:
                yield stream
        except (DataError, MemoryError, UnicodeError):
            raise
        except Exception as error:  # Each kind of compression has error types of its own.
            raise DataError(
                f"Its compression is truncated, damaged or locked ({error}). Unpack it yourself, "
                "or get it again."
            ) from error

    def start(self) -> bytes:
        """Enough of the content to tell its format and encoding."""
        with self.open() as stream:
            return stream.read(4096)

    def likely_size(self) -> int:
        """A guess at the bytes of the content."""
        return self.path.stat().st_size * (4 if self.compression else 1)

    def unpack(self, target: Path) -> None:
        """Write the content to another file."""
        with self.open() as stream, target.open("wb") as copy:
            while copy.write(stream.read(2**20)):
                limits.check_unpacked(stream.tell(), self.path)
