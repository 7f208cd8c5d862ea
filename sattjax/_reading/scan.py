"""Search a block of text without making a temporary array of its size.

Getting that much fresh memory from the system takes longer than the search itself.
"""

from collections.abc import Iterator

import numpy as np
import pyarrow as pa

from .values.cells import from_buffers

_PIECE_BYTES = 2**18


def count(data: bytes, character: str) -> int:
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
