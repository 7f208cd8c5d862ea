"""A file's bytes, unpacked and decoded a block at a time so that limits apply before it is held."""

import bz2
import codecs
import contextlib
import gzip
import itertools
import lzma
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any

from .._errors import DataError
from .._phrases import listing
from . import limits
from .values.options import option

BLOCK = 2**20
_STREAMS: dict[str, Any] = {"gzip": gzip.open, "bzip2": bz2.open, "xz": lzma.open}
PACKINGS = (*_STREAMS, "zip")
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
#: Windows-1252, with its five unused bytes kept, so that different labels stay different.
_WINDOWS = "".join(bytes([code]).decode("cp1252", "ignore") or chr(code) for code in range(256))
_CLUTTER = re.compile(r"/$|(^|/)(__MACOSX/|\.[^./]|Thumbs\.db$|(readme|licen[cs]e)\b[^/]*$)", re.I)
_BYTE_ORDER_MARKS = re.compile(rb"\A(?:\xef\xbb\xbf)*+")
_LINE_END = re.compile(rb"[\r\n]")
NOT_TEXT = (
    "so the file is damaged or is not text. Save it again as CSV, Parquet, Stata, SPSS or Excel."
)


class NotUtf8Error(Exception):
    """A file that was taken for UTF-8 is not. The argument is the line that shows it."""


class Source:
    """The content of a file, or of the one file that is packed in it."""

    def __init__(self, path: Path, packing: str | None = None) -> None:
        self.path, self.packing = path, packing
        self._measured = packing is None
        #: The most that any pass has unpacked, so that a second one is refused at once.
        self._reached = 0

    @contextlib.contextmanager
    def _unpacked(self, file: IO[bytes]) -> Iterator[IO[bytes]]:
        if self.packing != "zip":
            with _STREAMS.get(self.packing or "", contextlib.nullcontext)(file) as stream:
                yield stream
            return
        with zipfile.ZipFile(file) as archive:
            names = [name for name in archive.namelist() if not _CLUTTER.search(name)]
            if len(names) != 1:
                held = f"several files: {listing(names)}" if names else "no data file"
                raise DataError(f"It is a zip archive of {held}. Unpack it, and name the table.")
            with archive.open(names[0]) as stream:
                yield stream

    def blocks(self, size: int | None = None) -> Iterator[bytes]:
        """The content, from its start."""
        packed, unpacked = self.path.stat().st_size, 0
        try:
            with self.path.open("rb") as file, self._unpacked(file) as stream:
                while block := stream.read(size or BLOCK):
                    unpacked += len(block)
                    self._reached = max(unpacked, self._reached)
                    limits.check_unpacked(self._reached, packed)
                    if not self._measured and unpacked > 50 * file.tell() and b"\n" in block:
                        # To unpack is much quicker than to parse, so meet the limit that way.
                        self._measured = True
                        sum(map(len, self.blocks()))
                    yield block
        except (DataError, MemoryError):
            raise
        except Exception as error:  # Each kind of compression has error types of its own.
            if self.packing is None:
                raise
            raise DataError(
                f"Its compression is truncated, damaged or locked ({error}). Unpack it yourself, "
                "or get it again."
            ) from error

    def likely_size(self) -> int:
        """A guess at the content's bytes."""
        return self.path.stat().st_size * (4 if self.packing else 1)

    def start(self) -> bytes:
        """Enough of the content to tell its format and encoding."""
        return next(self.blocks(4096), b"")


def find_encoding(start: bytes, given: str | None) -> str | None:
    """The encoding that is given or that the first bytes show, if any."""
    marked = next((name for mark, name in _MARKS if start.startswith(mark)), None)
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


def text_blocks(source: Source, encoding: str | None, windows: bool) -> Iterator[bytes]:
    """Whole lines, as UTF-8.

    Args:
        source: The file.
        encoding: Without one the file is taken for UTF-8, and ``NotUtf8Error`` may follow.
        windows: Whether to take it for Windows-1252 instead.
    """
    decoder = codecs.getincrementaldecoder(encoding or "utf-8")()
    done, held = 0, b""

    def line_after(text: bytes) -> int:
        earlier = itertools.islice(text_blocks(source, encoding, windows), done)
        return 1 + text.count(b"\n") + sum(lines.count(b"\n") for lines in earlier)

    def decoded(block: bytes) -> bytes:
        if windows:
            return codecs.charmap_decode(block, "strict", _WINDOWS)[0].encode()
        if encoding is None and block.isascii() and not decoder.getstate()[0]:
            return block
        try:
            text = decoder.decode(block, final=not block)
            return text.encode() if encoding else block
        except UnicodeError as error:
            bad = line_after(held + block[: getattr(error, "start", 0)])
            if encoding is None:
                raise NotUtf8Error(bad) from None
            raise DataError(
                f"Line {bad} is not {encoding}. Try another: {option('encoding', 'cp1252')}."
            ) from None

    def checked(lines: bytes) -> bytes:
        nonlocal done
        if b"\x00" in lines:
            bad = line_after(lines[: lines.index(b"\x00")])
            raise DataError(f"Line {bad} has a NUL byte, {NOT_TEXT}")
        done += 1
        return _BYTE_ORDER_MARKS.sub(b"", lines, 1) if done == 1 else lines

    for block in map(decoded, source.blocks()):
        first = _LINE_END.search(block)
        length = (first.start() if first else len(block)) + len(held) - held.rfind(b"\r") - 1
        if length > limits.LINE_BYTES:
            checked(held)
            raise DataError(
                f"A line is longer than the limit of {limits.LINE_BYTES // 2**20} MiB. Save the "
                "table with one line for each observation."
            )
        # A carriage return at the very end may be half of a line's ending.
        end = block.rfind(b"\n") + 1
        end = max(end, block.rfind(b"\r", end, -1) + 1)
        if end or (block and held.endswith(b"\r")):
            lines, held = held + memoryview(block)[:end], block[end:]
            yield checked(lines)
        else:
            held += block
    if rest := checked((held + decoded(b"")).rstrip(b"\x1a\x00")):
        yield rest
