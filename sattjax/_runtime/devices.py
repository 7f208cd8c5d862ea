"""Spread numbered draws over cores, devices and hosts."""

import dataclasses
import functools
import math
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from ..core._kernels.words import as_key, draw_keys, seed_words
from . import compiling, memory, padding, threads

#: ``draw(key, data)`` gives one estimate, or NaN. Equal draws share their compiled code.
Draw = Callable[[Array, Any], Array]
_MOST_STEPS = 4096
_MOST_LANES = 1024
#: Calls are sized to last about this long, which paces checkpoints and the progress bar.
_SECONDS = 1.5


@dataclasses.dataclass(frozen=True)
class Plan:
    """How one host runs draws."""

    #: Draws vmapped together on each device, and the most batches in one call.
    lanes: int
    steps: int
    devices: int
    threads: int


def plan(bytes_each: int, seconds_each: float, draws: int, batch_size: int | None) -> Plan:
    """Choose the batches from the memory, refusing a job that cannot fit."""
    devices, free = jax.local_device_count(), memory.on_device()
    if jax.default_backend() == "cpu":
        # One draw at a time stays in the cache, and rounds alike whatever the batch size.
        memory.require(bytes_each * devices, "This bootstrap")
        each = max(1, threads.workers(bytes_each) // devices)
        steps = min(batch_size or _MOST_STEPS, _MOST_STEPS, math.ceil(_SECONDS / seconds_each))
        return Plan(1, steps, devices, each)
    room = max(1, (free or 2**30) // 2 // bytes_each)
    lanes = batch_size or 1 << (min(room, _MOST_LANES).bit_length() - 1)
    lanes = min(lanes, 1 << (math.ceil(draws / devices) - 1).bit_length())
    memory.require(lanes * bytes_each, f"A batch of {lanes:,} draws", free)
    return Plan(lanes, max(1, min(_MOST_STEPS, int(_SECONDS / seconds_each / lanes))), devices, 1)


@compiling.Program
def draw_batches(
    data: Any,
    words: Array,
    firsts: Array,
    steps: Array,
    *,
    draw: Draw,
    lanes: int,
    mesh: Mesh | None,
) -> Array:
    """The compiled loop: device i computes ``steps`` batches from draw ``firsts[i]`` on."""

    def on_device(data: Any, words: Array, firsts: Array, steps: Array) -> Array:
        def batch(step: Array, found: Array) -> Array:
            index = firsts[0] + step * lanes + jnp.arange(lanes, dtype=jnp.int32)
            keys = draw_keys(as_key(words), index)
            values = draw(keys[0], data) if lanes == 1 else jax.vmap(draw, (0, None))(keys, data)
            return found.at[step].set(values.astype(found.dtype))

        # The count is not static, so neither the number of draws nor a last short call compiles.
        found: Array = lax.fori_loop(jnp.int32(0), steps, batch, jnp.zeros((_MOST_STEPS, lanes)))
        return found[None]

    if mesh is None:
        return on_device(data, words, firsts, steps)
    same, each = PartitionSpec(), PartitionSpec("draws")
    spread = jax.shard_map(
        on_device, mesh=mesh, in_specs=(same, same, each, same), out_specs=each, check_vma=False
    )
    found: Array = spread(data, words, firsts, steps)
    return found


def run(
    draw: Draw, data: Any, seed: int, wanted: range, how: Plan, *, alone: bool = False
) -> Iterator[np.ndarray]:
    """Yield the wanted draws in order, a piece at a time. Unless ``alone``, hosts share them."""
    mesh = (
        Mesh(np.array(jax.local_devices()[: how.devices]), ("draws",)) if how.devices > 1 else None
    )
    kernel = functools.partial(draw_batches, draw=draw, lanes=how.lanes, mesh=mesh)
    with compiling.scope():
        data = jax.device_put(data, mesh and NamedSharding(mesh, PartitionSpec()))
    words = seed_words(seed)

    def call(piece: range) -> np.ndarray:
        steps = math.ceil(len(piece) / (how.lanes * how.devices))
        firsts = piece.start + steps * how.lanes * np.arange(how.devices, dtype=np.int32)
        found = np.asarray(kernel(data, words, firsts, np.int32(steps)))
        return found[:, :steps].reshape(-1)[: len(piece)].copy()

    def local(part: range) -> Iterator[np.ndarray]:
        batches = math.ceil(len(part) / (how.lanes * how.devices))
        calls = how.threads * max(1, math.ceil(batches / (how.steps * how.threads)))
        size = max(1, math.ceil(batches / calls)) * how.lanes * how.devices
        pieces = (part[start : start + size] for start in range(0, len(part), size))
        return threads.in_order(call, pieces, how.threads)

    hosts = jax.process_count()
    if hosts == 1 or alone:
        yield from local(wanted)
        return
    share = int(gather(np.array(2 * how.steps * how.lanes * how.devices * how.threads)).min())
    for start in range(0, len(wanted), share * hosts):
        turn = wanted[start : start + share * hosts]
        each = math.ceil(len(turn) / hosts)
        mine = np.concatenate([np.empty(0), *local(turn[jax.process_index() * each :][:each])])
        yield gather(padding.pad(mine, each)).reshape(-1)[: len(turn)]


def gather(values: np.ndarray) -> np.ndarray:
    """Every host's values, stacked. All hosts must call this together, with one shape."""
    if jax.process_count() == 1:
        return values[None]
    from jax.experimental import multihost_utils

    with compiling.scope():
        return np.asarray(multihost_utils.process_allgather(values))
