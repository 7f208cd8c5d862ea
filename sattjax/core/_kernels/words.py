"""Random words by position.

Word i depends only on the key and i, so padding changes no draw. This is
Threefry-2x32 (Salmon et al. 2011), the generator behind ``jax.random``, unrolled:
JAX's own version compiles to a loop on a CPU and takes several times as long.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array as JaxArray
from jaxtyping import ArrayLike, Integer, Key

from .arrays import Array, namespace, on_host

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def random_words(key: Array, position: Array) -> tuple[Array, Array]:
    """Two independent 32-bit words for each position. In NumPy, a key is its own two words."""
    data = key if on_host(position) else jax.random.key_data(key)
    schedule = (data[0], data[1], data[0] ^ data[1] ^ np.uint32(_PARITY))
    a = namespace(position).full(position.shape, schedule[0])
    b = position.astype(np.uint32) + schedule[1]
    # NumPy makes these updates in place, which halves its time.
    for block in range(5):
        for turn in _ROTATIONS[block % 2]:
            a += b
            carried = b >> np.uint32(32 - turn)
            b <<= np.uint32(turn)
            b |= carried
            b ^= a
        a += schedule[(block + 1) % 3]
        b += schedule[(block + 2) % 3]
        b += np.uint32(block + 1)
    return a, b


def child_keys(key: Array, index: Array) -> Array:
    """The key of each draw or split, as ``draw_keys`` has it, in either library."""
    words = namespace(index).stack(random_words(key, index), axis=-1)
    return words if on_host(index) else as_key(words)


def draw_keys(
    key: Key[JaxArray, ""], index: Integer[ArrayLike, " *draws"]
) -> Key[JaxArray, " *draws"]:
    """The key of each draw or split: a function of ``key`` and its ``index`` alone.

    >>> keys = draw_keys(jax.random.key(0), jnp.arange(1000))
    >>> bool(keys[7] == jax.random.fold_in(jax.random.key(0), 7))
    True
    """
    return as_key(jnp.stack(random_words(key, jnp.asarray(index)), axis=-1))


def seed_words(seed: int) -> np.ndarray:
    """The data of ``jax.random.key(seed)``, whatever generator the user has configured."""
    return np.array([seed >> 32, seed & 0xFFFFFFFF], np.uint32)


def as_key(words: Array) -> JaxArray:
    """The JAX key with these words."""
    return jax.random.wrap_key_data(jnp.asarray(words), impl="threefry2x32")


def below(word: Array, bound: Array) -> Array:
    """A uniform integer in [0, bound): the high half of ``word * bound``, in 32-bit steps."""
    bound = bound.astype(np.uint32)
    a, b, c, d = word >> 16, word & 0xFFFF, bound >> 16, bound & 0xFFFF
    middle = a * d + (b * d >> 16)
    return (a * c + (middle >> 16) + ((middle & 0xFFFF) + b * c >> 16)).astype(np.int32)
