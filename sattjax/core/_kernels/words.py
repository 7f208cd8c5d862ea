"""Random words by position.

Word i depends only on the key and i, so padding changes no draw. This is
Threefry-2x32 (Salmon et al. 2011), the generator behind ``jax.random``, unrolled:
JAX's own version compiles to a loop on a CPU and takes several times as long.
"""

import jax
import jax.numpy as jnp
from jax import Array

_ROTATIONS = ((13, 15, 26, 6), (17, 29, 16, 24))
_PARITY = 0x1BD11BDA


def random_words(key: Array, position: Array) -> tuple[Array, Array]:
    """Two independent 32-bit words for each position."""
    data = jax.random.key_data(key)
    schedule = (data[0], data[1], data[0] ^ data[1] ^ jnp.uint32(_PARITY))
    a, b = jnp.broadcast_to(schedule[0], position.shape), position.astype(jnp.uint32) + schedule[1]
    for block in range(5):
        for turn in _ROTATIONS[block % 2]:
            a = a + b
            b = (b << turn | b >> (32 - turn)) ^ a
        a = a + schedule[(block + 1) % 3]
        b = b + schedule[(block + 2) % 3] + (block + 1)
    return a, b


def draw_keys(key: Array, index: Array) -> Array:
    """The key of each draw or split: a function of ``key`` and its ``index`` alone.

    >>> keys = draw_keys(jax.random.key(0), jnp.arange(1000))
    >>> bool(keys[7] == jax.random.fold_in(jax.random.key(0), 7))
    True
    """
    words = jnp.stack(random_words(key, jnp.asarray(index)), axis=-1)
    return jax.random.wrap_key_data(words, impl="threefry2x32")


def below(word: Array, bound: Array) -> Array:
    """A uniform integer in [0, bound): the high half of ``word * bound``, in 32-bit steps."""
    bound = bound.astype(jnp.uint32)
    a, b, c, d = word >> 16, word & 0xFFFF, bound >> 16, bound & 0xFFFF
    middle = a * d + (b * d >> 16)
    return (a * c + (middle >> 16) + ((middle & 0xFFFF) + b * c >> 16)).astype(jnp.int32)
