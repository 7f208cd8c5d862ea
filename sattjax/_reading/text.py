"""Decode a text file a block at a time, so that the limits apply before it is held in memory."""

import codecs
import re
from collections.abc import Iterator
from typing import NamedTuple

from .._errors import DataError
from . import limits, scan
from .files import DataFile
from .values.options import option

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
            if count := scan.count(data, "\n"):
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
            if not scan.is_utf8(data):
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
    if len(data) - len(without_returns) == len(scan.find_pairs(data, "\r", "\n")):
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
