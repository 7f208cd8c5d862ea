"""The one file format: a zip of a JSON manifest and raw arrays. See docs/files.md."""

import contextlib
import json
import lzma
import math
import os
import struct
import zipfile
import zlib
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from .. import _limits
from .._errors import DataError
from .._runtime import memory
from .atomic import PathLike, replacing

FORMAT = 4
_MANIFEST = "sattjax.json"
#: What content that is not ours makes the readers raise.
MALFORMED = (
    zipfile.BadZipFile, zlib.error, lzma.LZMAError, struct.error, ArithmeticError, AssertionError,
    AttributeError, EOFError, LookupError, MemoryError, OSError, RuntimeError, TypeError,
    ValueError,
)  # fmt: skip


class Stored(NamedTuple):
    """What a file holds."""

    version: int
    kind: str
    content: Any
    arrays: list[np.ndarray]


def write(path: PathLike, kind: str, content: Any, arrays: list[np.ndarray]) -> None:
    """Write atomically. ``content`` is JSON that refers to the arrays by position."""
    # The layout is kept, as sums over a matrix round differently in the other one.
    shapes: list[dict[str, Any]] = [
        {"dtype": a.dtype.newbyteorder("<").str, "shape": a.shape, "order": "CF"[np.isfortran(a)]}
        for a in arrays
    ]
    manifest = {"format": FORMAT, "kind": kind, "arrays": shapes, "content": content}
    if sum(a.nbytes for a in arrays) > _limits.UNPACKED_BYTES:
        raise DataError(
            f"The file would pass the limit of {_limits.UNPACKED_BYTES / 2**30:g} GiB, and could "
            "not be loaded. Save the tables from tidy() and rows() instead."
        )
    with replacing(path) as draft, zipfile.ZipFile(draft, "w") as archive:
        archive.writestr(zipfile.ZipInfo(_MANIFEST), json.dumps(manifest))
        for number, (array, shape) in enumerate(zip(arrays, shapes, strict=True)):
            flat = array.astype(shape["dtype"], copy=False).ravel(shape["order"])
            with archive.open(f"arrays/{number}", "w", force_zip64=True) as member:
                member.write(flat.view(np.uint8).data)


def read(path: PathLike) -> Stored:
    """Open a file of any format so far. Every member's checksum is verified."""
    name = os.fspath(path)
    try:
        file = Path(path).expanduser().open("rb")
    except OSError as error:
        raise DataError(f"Cannot read {name!r}: {error.strerror}. Check the path.") from error
    with file, damage(name), zipfile.ZipFile(file) as archive:
        unpacked = sum(member.file_size for member in archive.infolist())
        # We write members uncompressed, so a large ratio is never one of our files.
        most = min(_limits.UNPACKED_BYTES, max(2**26, 100 * os.fstat(file.fileno()).st_size))
        if unpacked > most:
            raise DataError(
                f"{name!r} would unpack to {unpacked / 1e6:,.0f} MB, over the limit of "
                f"{most / 1e6:,.0f} MB for a file of its size. Use the file as sattjax wrote it."
            )
        memory.require(2 * unpacked, f"Loading {name!r}")
        manifest = json.loads(archive.read(_MANIFEST))
        if manifest["format"] > FORMAT:
            raise DataError(
                f"{name!r} has format {manifest['format']}, from a newer sattjax; this version "
                f"reads up to format {FORMAT}. Upgrade sattjax."
            )
        if manifest["format"] not in range(1, FORMAT + 1):
            raise ValueError("unknown format")
        arrays = [
            _array(archive.read(f"arrays/{number}"), **shape)
            for number, shape in enumerate(manifest["arrays"])
        ]
        return Stored(manifest["format"], manifest["kind"], manifest["content"], arrays)


@contextlib.contextmanager
def damage(name: str) -> Iterator[None]:
    """Report whatever malformed content raises as one clear error."""
    try:
        with np.errstate(all="ignore"):
            yield
    except DataError:
        raise
    except MALFORMED as error:
        raise DataError(
            f"{name!r} is not a sattjax file, or is truncated or damaged ({error}). "
            "Use an intact copy, or make it again."
        ) from error


def _array(data: bytes, dtype: str, shape: list[int], order: Any) -> np.ndarray:
    kind = np.dtype(dtype)
    if kind.kind not in "biufmM" or math.prod(shape) * kind.itemsize != len(data):
        raise ValueError("an array does not match its description")
    return np.frombuffer(data, kind).reshape(shape, order=order).astype(kind.newbyteorder("="))
