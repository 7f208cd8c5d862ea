"""Arrays padded to a few sizes, so that similar data share compiled code."""

import math
from typing import Any

import numpy as np


def size_class(n: int, smallest: int = 1024) -> int:
    """The padded size: one of two in each doubling, or of four where padding costs time."""
    step = 1 << max((n - 1).bit_length() - (2 if n <= 8192 else 3), 0)
    return max(smallest, -(-n // step) * step)


def zeros(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Zeros aligned to 64 bytes, which JAX on a CPU can use without a copy."""
    size = math.prod(shape) * np.dtype(dtype).itemsize
    block = np.zeros(size + 64, np.uint8)
    return block[-block.ctypes.data % 64 :][:size].view(dtype).reshape(shape)


def pad(values: np.ndarray, size: int) -> np.ndarray:
    """The rows followed by zeros."""
    padded = zeros((size, *values.shape[1:]), values.dtype)
    padded[: len(values)] = values
    return padded
