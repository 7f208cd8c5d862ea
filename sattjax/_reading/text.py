"""From a file's bytes to blocks of text: unpack it, decode it, and cut it between rows.

That is done a block at a time, so that the limits apply before the file is held in memory.
"""

import bz2
import codecs
import contextlib
import gzip
import lzma
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
import pyarrow as pa

from .._errors import DataError, listing
from . import limits
from .cells import from_buffers, option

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


# Decoding, and cutting into blocks.


_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: Windows-1252, with its five unused bytes kept, so that different labels stay different.
_WINDOWS = "".join(bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(256))
_LEADING_MARKS = re.compile(rb"(?:\xef\xbb\xbf)*+")
NOT_TEXT = (
    "so the file is damaged or is not text. Save it again as CSV, Parquet, Stata, SPSS or Excel."
)
# Bytes that do not decode become a lone surrogate, which is found where lines are counted.
codecs.register_error("sattjax.defer", lambda error: ("\udcff", error.end))


class NotUtf8Error(UnicodeError):
    """A file that was taken for UTF-8 is not. The argument is the line that shows it."""


def find_encoding(start: bytes, given: str | None) -> str | None:
    """The encoding that is given or that the first bytes show, if any."""
    marked = next((name for mark, name in _BYTE_ORDER_MARKS if start.startswith(mark)), None)
    even, odd = start[:2000:2].count(0), start[1:2000:2].count(0)
    order = "be" if even > odd else "le"
    if not given:
        wide = abs(even - odd) > min(len(start), 2000) // 4
        return marked or (f"utf-16-{order}" if wide else None)
    try:
        b"    ".decode(given, "ignore")
    except (LookupError, ValueError):
        raise DataError(f"The encoding {given!r} is not known. Try 'cp1252' or 'utf-8'.") from None
    name = codecs.lookup(given).name
    return f"{name}-{order}" if name in ("utf-16", "utf-32") and not marked else given


class Block(NamedTuple):
    """Whole rows of a file as UTF-8, each ending in a line feed, and the numbers of their lines."""

    data: bytes
    lines: range


class TextFile(NamedTuple):
    """A file and its encoding.

    Attributes:
        file: The file.
        encoding: Without one the file is taken for UTF-8, and ``NotUtf8Error`` may follow.
        windows: Whether to take it for Windows-1252 instead.
    """

    file: DataFile
    encoding: str | None
    windows: bool = False

    def blocks(self, size: int, start: int = 1, delimiter: str | None = None) -> Iterator[Block]:
        """Blocks of about ``size`` bytes, from line ``start`` on.

        Given the delimiter, no block ends within a quoted field.
        """
        line, held = 1, b""
        for data in self._whole_lines(size):
            if line == 1 and not held:
                data = data[_LEADING_MARKS.match(data).end() :]  # type: ignore[union-attr]
            self._check(data, line + held.count(b"\n"))
            if line < start:
                *skipped, data = data.split(b"\n", start - line)
                line += len(skipped)
            data = held + data
            end = len(data)
            while delimiter and (quote := _open_quote(data, end, delimiter)) >= 0:
                end = data.rfind(b"\n", 0, quote) + 1
            data, held = data[:end], data[end:]
            if count := count_character(data, "\n"):
                yield Block(data, range(line, line + count))
            line += count
            limits.check_size(len(held), limits.ROW_BYTES, f"At line {line}, a row")
        if held.count(b"\n") > 1:
            raise stray_quote(line)
        if held:  # On the last line, a quote has no rows to take in.
            yield Block(held[:-1] + b'"\n', range(line, line + 1))

    def _whole_lines(self, size: int) -> Iterator[bytes]:
        """The content as UTF-8, cut between lines."""
        decoder = codecs.getincrementaldecoder(self.encoding or "utf-8")("sattjax.defer")
        held = b""
        with self.file.open() as content:
            # The first block is short, since it is parsed before the threads can start.
            while data := content.read(size if content.tell() else min(size, 2**20)):
                limits.check_unpacked(content.tell(), self.file.path)
                if self.windows:
                    data = codecs.charmap_decode(data, "strict", _WINDOWS)[0].encode()
                elif self.encoding:
                    data = decoder.decode(data).encode(errors="surrogatepass")
                # A carriage return at the very end may be half of a line's ending.
                end = data.rfind(b"\n") + 1
                if end := max(end, data.rfind(b"\r", end, -1) + 1):
                    yield _with_line_feeds(held + memoryview(data)[:end])
                held = data[end:] if end else held + data
                if len(held) > limits.LINE_BYTES and b"\x00" in held:
                    yield held  # It is refused as no text, which says more than its length.
                limits.check_size(len(held), limits.LINE_BYTES, "A line")
        held += decoder.decode(b"", final=True).encode(errors="surrogatepass")
        if held := held.rstrip(b"\x1a\x00"):  # Old programs pad the end of a file with these.
            yield _with_line_feeds(held + b"\n")

    def _check(self, data: bytes, line: int) -> None:
        """Refuse what is not text. ``line`` is the number of the first line."""
        try:
            if not is_utf8(data):
                data.decode()  # Its error tells where the fault is.
        except UnicodeDecodeError as error:
            line += data.count(b"\n", 0, error.start)
            if self.encoding is None:
                raise NotUtf8Error(line) from None
            raise DataError(
                f"Line {line} is not {self.encoding}. Try another: {option('encoding', 'cp1252')}."
            ) from None
        if b"\x00" in data:
            line += data.count(b"\n", 0, data.index(b"\x00"))
            raise DataError(f"Line {line} has a NUL byte, {NOT_TEXT}")


def _with_line_feeds(data: bytes) -> bytes:
    if b"\r" not in data:
        return data
    without_returns = data.replace(b"\r", b"")  # Much quicker than replacing pairs.
    if len(data) - len(without_returns) == len(find_pairs(data, "\r", "\n")):
        return without_returns
    return data.replace(b"\r\n", b"\n").replace(b"\r", b"\n")


def _open_quote(data: bytes, end: int, delimiter: str) -> int:
    """Where the quoted field starts that is still open at ``end``, or -1 if none is.

    Doubled quotes change nothing. A single one where a field may start opens or closes a field.
    After any other, as in ``end"`` or ``5'11"``, no field is open, so the search runs backward.
    """
    quotes = re.compile(b'(?m)((?:^|%s) *)?("+)' % re.escape(delimiter.encode()))
    last_single, is_open = -1, False
    while (last := data.rfind(b'"', 0, end)) >= 0:
        end = data.rfind(b"\n", 0, last) + 1
        for found in reversed(list(quotes.finditer(data, end, last + 1))):
            if len(found[2]) % 2:
                if found[1] is None:
                    return last_single if is_open else -1
                last_single, is_open = max(last_single, found.start(2)), not is_open
    return last_single if is_open else -1


def stray_quote(line: int) -> DataError:
    """The error for a quote that takes the following rows into one field."""
    return DataError(
        f"A quote that opens on line {line} runs on over the rows below it. "
        "Remove the stray quote, or close it."
    )


# Search a block of text without making a temporary array of its size.
#
# Getting that much fresh memory from the system takes longer than the search itself.


_PIECE_BYTES = 2**18


def count_character(data: bytes, character: str) -> int:
    """How often an ASCII character occurs. Several times as quick as ``bytes.count``."""
    return sum(int(np.count_nonzero(piece == ord(character))) for _, piece in _pieces(data))


def find_pairs(data: bytes, first: str, second: str) -> np.ndarray:
    """The places at which one ASCII character is followed by another."""
    places = [
        start + np.flatnonzero((piece[:-1] == ord(first)) & (piece[1:] == ord(second)))
        for start, piece in _pieces(data, overlap=1)
    ]
    return np.concatenate(places) if places else np.empty(0, int)


def is_utf8(data: bytes) -> bool:
    """Whether the bytes would decode as UTF-8."""
    if data.isascii():
        return True
    one_cell = from_buffers(np.array([0, len(data)], np.int64), data)
    try:
        one_cell.validate(full=True)
    except pa.ArrowInvalid:
        return False
    return True


def _pieces(data: bytes, overlap: int = 0) -> Iterator[tuple[int, np.ndarray]]:
    raw = np.frombuffer(data, np.uint8)
    for start in range(0, len(raw), _PIECE_BYTES):
        yield start, raw[start : start + _PIECE_BYTES + overlap]
