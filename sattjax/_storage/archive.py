"""The one file format: a zip of a JSON manifest and raw arrays. See docs/files.md."""

import contextlib
import datetime
import decimal
import json
import lzma
import math
import os
import secrets
import struct
import zipfile
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from .. import _limits
from .._data.columns import zone_named
from .._errors import DataError
from .._runtime import memory
from .schema import RECORDS, Record, require

# Write a file whole or not at all.


PathLike = str | os.PathLike[str]


@contextlib.contextmanager
def replacing(path: PathLike) -> Iterator[Path]:
    """Yield a temporary file that takes the place of ``path`` only once it is whole."""
    target = Path(os.path.realpath(Path(path).expanduser()))
    draft = target.with_name(f".{target.name[:100]}.{secrets.token_hex(4)}.tmp")
    try:
        if target.exists() and not target.is_file():
            raise OSError(0, "It is not an ordinary file")
        draft.touch(target.stat().st_mode & 0o777 if target.exists() else 0o666, exist_ok=False)
        yield draft
        with draft.open("rb+") as file:
            os.fsync(file.fileno())
        os.replace(draft, target)
    except OSError as error:
        raise DataError(
            f"Cannot write {os.fspath(path)!r}: {error.strerror or error}. Name a file in a folder "
            "that exists and has room. Any earlier file there is unchanged."
        ) from error
    finally:
        with contextlib.suppress(OSError):
            draft.unlink()


# The zip and its manifest.


FORMAT = 5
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


def is_saved(path: PathLike) -> bool:
    """Whether the file looks like one of ours, and not like data."""
    with (
        contextlib.suppress(OSError, ValueError, zipfile.BadZipFile),
        zipfile.ZipFile(Path(path).expanduser()) as archive,
    ):
        return _MANIFEST in archive.namelist()
    return False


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


# Values to JSON and arrays, and back. Only the listed types can be built from a file.


class Encoder:
    """Gathers arrays while turning a record into JSON."""

    def __init__(self) -> None:
        self.arrays: list[np.ndarray] = []
        self._seen: dict[int, int] = {}

    def __call__(self, value: Any) -> Any:
        if isinstance(value, np.generic) and value.dtype.kind in "biufU":
            value = float(value) if value.dtype.kind == "f" else value.item()
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if isinstance(value, list):
            return [self(item) for item in value]
        if isinstance(value, Record):
            return {value.tag: {name: self(part) for name, part in value.fields.items()}}
        tag, parts = self._parts(value)
        return {tag: parts if tag == "array" else self(parts)}

    def _parts(self, value: Any) -> tuple[str, Any]:
        match value:
            case np.ndarray() if value.dtype.kind in "biufmM":
                if id(value) not in self._seen:
                    self._seen[id(value)] = len(self.arrays)
                    self.arrays.append(value)
                return "array", self._seen[id(value)]
            case dict():
                return "dict", [list(pair) for pair in value.items()]
            case tuple():
                return "tuple", list(value)
            case pd.Categorical():
                return "categories", [value.codes, value.categories, bool(value.ordered)]
            case pd.Index():
                return _index_parts(value)
            case pd.Interval():
                return "interval", [value.left, value.right, value.closed]
            case pd.Period():
                return "period", [value.ordinal, value.freqstr]
            case decimal.Decimal():
                return "decimal", [str(value)]
            case _ if value is pd.NA or value is pd.NaT:
                return "gap", []
            case np.datetime64():
                return self._parts(pd.Timestamp(value))
            case datetime.timedelta() | np.timedelta64():
                return "duration", [pd.Timedelta(value).isoformat()]
            case bytes():
                return "bytes", [value.hex()]
            case datetime.datetime():
                return "time", [value.isoformat()]
            case datetime.date():
                return "date", [value.isoformat()]
        return "text", [str(value)]


def _index_parts(index: pd.Index) -> tuple[str, list[Any]]:
    if isinstance(index, pd.MultiIndex):
        return "multi-index", [index.get_level_values(i) for i in range(index.nlevels)]
    if isinstance(index, pd.RangeIndex):
        return "range", [index.start, index.stop, index.step, index.name]
    if isinstance(index, pd.CategoricalIndex):
        return "index", [index.array, index.name]
    if isinstance(index, pd.DatetimeIndex) and index.tz is not None:
        return "zoned index", [index.tz_convert(None), _zone_name(index)]
    plain = isinstance(index.dtype, np.dtype) and index.dtype.kind in "biufmM"
    return "index", [index.to_numpy() if plain else index.tolist(), index.name]


def _zone_name(index: pd.DatetimeIndex) -> str:
    """A name that ``zone_named`` reads. Failing that the offset, or UTC: the same instants."""
    clock = index.tz_localize(None)
    offsets = (clock - index.tz_convert(None)).dropna().unique()
    fixed = [str(datetime.timezone(offset)) for offset in offsets[:1]]
    for name in (str(index.tz), *fixed):
        if index.tz_convert(zone_named(name)).tz_localize(None).equals(clock):
            return name
    return "UTC"


def _range(start: int, stop: int, step: int, name: Any) -> pd.RangeIndex:
    require(len(range(start, stop, step)) <= _limits.ROWS, "an index is too long")
    return pd.RangeIndex(start, stop, step, name=name)


def _index(values: Any, name: Any) -> pd.Index:
    require(not isinstance(values, pd.RangeIndex), "an index is malformed")
    return pd.Index(values, name=name, tupleize_cols=False)


def _levels(*levels: pd.Index) -> pd.MultiIndex:
    require(all(_is_stored(level) for level in levels), "an index is malformed")
    return pd.MultiIndex.from_arrays(levels)


def _categories(codes: np.ndarray, levels: pd.Index, ordered: bool) -> pd.Categorical:
    require(isinstance(codes, np.ndarray) and _is_stored(levels), "a category is malformed")
    return pd.Categorical.from_codes(codes, levels, ordered)


def _is_stored(index: Any) -> bool:
    """A range takes no room in a file, so a huge one must not be spelt out in memory."""
    return isinstance(index, pd.Index) and (
        not isinstance(index, pd.RangeIndex) or len(index) < 1e7
    )


def _pairs(*pairs: list[Any]) -> dict[Any, Any]:
    require(all(isinstance(pair, list) for pair in pairs), "a table is malformed")
    return dict(pairs)


_BUILDERS: dict[str, Any] = {
    "dict": _pairs,
    "tuple": lambda *items: items,
    "categories": _categories,
    "index": _index,
    "multi-index": _levels,
    "range": _range,
    "zoned index": lambda index, zone: index.tz_localize("UTC").tz_convert(zone_named(zone)),
    "interval": pd.Interval,
    "period": lambda ordinal, frequency: pd.Period(ordinal=ordinal, freq=frequency),
    "decimal": decimal.Decimal,
    "gap": lambda: None,
    "time": lambda text: pd.Timestamp(str(text)),
    "duration": pd.Timedelta,
    "bytes": bytes.fromhex,
    "date": datetime.date.fromisoformat,
    "text": str,
}


def decode(value: Any, arrays: list[np.ndarray], upgrade: Callable[[Record], Record]) -> Any:
    """The inverse of ``Encoder``. Each record passes through ``upgrade``."""
    if isinstance(value, list):
        return [decode(item, arrays, upgrade) for item in value]
    if not isinstance(value, dict):
        return value
    ((tag, parts),) = value.items()
    if tag == "array":
        return arrays[parts]
    if tag in RECORDS:
        return upgrade(Record(tag, {k: decode(v, arrays, upgrade) for k, v in parts.items()}))
    require(isinstance(parts, list), f"a value of type {tag!r} is malformed")
    return _BUILDERS[tag](*decode(parts, arrays, upgrade))
