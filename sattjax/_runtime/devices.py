"""Spread numbered draws over cores, devices and hosts."""

import dataclasses
import math
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from .._errors import DataError
from ..core._kernels.words import as_key, draw_keys, seed_words
from . import backend, compiling, memory, threads

#: ``draw(key, data)`` gives one estimate, or NaN. Equal draws share their compiled code.
Draw = Callable[[Array, Any], Array]
#: The most draws from one device in one call, unless one batch has more.
_MOST_DRAWS = 4096
_MOST_LANES = 1024
#: The most numbers that those draws give together.
_MOST_VALUES = 1 << 20
#: Calls are sized to last about this long, which paces checkpoints and the progress bar.
_SECONDS = 1.5


@dataclasses.dataclass(frozen=True)
class Work:
    """A kind of draw, what it reads, and a guess at what one costs."""

    draw: Draw
    data: Any
    bytes_each: int
    #: None for a user's code. One draw is then run first, to measure its time and its memory.
    seconds_each: float | None
    #: Of one estimate.
    shape: tuple[int, ...] = ()
    #: If this is given, ``draw`` takes a vector of keys, and a CPU gives it so many at a time.
    tile: int | None = None


@dataclasses.dataclass(frozen=True)
class Plan:
    """How one host runs draws."""

    #: Draws vmapped together on each device, and the most batches in one call.
    lanes: int
    steps: int
    devices: int
    threads: int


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
    shape: tuple[int, ...] = (),
    is_tiled: bool = False,
) -> Array:
    """The compiled loop: device i computes ``steps`` batches from draw ``firsts[i]`` on."""

    def on_device(data: Any, words: Array, firsts: Array, steps: Array) -> Array:
        def batch(step: Array, found: Array) -> Array:
            index = firsts[0] + step * lanes + jnp.arange(lanes, dtype=jnp.int32)
            keys = draw_keys(as_key(words), index)
            if is_tiled:
                values = draw(keys, data)
            else:
                values = (
                    draw(keys[0], data) if lanes == 1 else jax.vmap(draw, (0, None))(keys, data)
                )
            return found.at[step].set(values.astype(found.dtype))

        # The count is not static, so neither the number of draws nor a last short call compiles.
        dtype = next(a.dtype for a in jax.tree.leaves(data) if a.dtype.kind == "f")
        found: Array = lax.fori_loop(
            jnp.int32(0), steps, batch, jnp.zeros((_slots(lanes, shape), lanes, *shape), dtype)
        )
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
    work: Work, seed: int, wanted: range, batch_size: int | None, *, alone: bool = False
) -> Iterator[np.ndarray]:
    """Yield the wanted draws in order, a piece at a time. Unless ``alone``, hosts share them."""
    runner = Runner(work, seed)
    runner.plan(len(wanted), batch_size)
    count = jax.process_count()
    if count == 1 or alone:
        yield from runner.draws(wanted)
        return
    # Each host's share follows the draws that it makes at once.
    how = runner.how
    rates = gather(np.array([how.devices * how.threads, 2 * how.steps * how.lanes], np.int64))
    edges, round_size = (
        np.cumsum([0, *rates[:, 0]]) / rates[:, 0].sum(),
        int(rates[:, 0].sum() * rates[:, 1].min()),
    )
    for start in range(0, len(wanted), round_size):
        turn, me = wanted[start : start + round_size], jax.process_index()
        ends = np.round(edges * len(turn)).astype(int)
        mine = np.concatenate(
            [np.empty((0, *work.shape)), *runner.draws(turn[ends[me] : ends[me + 1]])]
        )
        parts = gather(compiling.pad(mine, int(np.diff(ends).max())))
        yield np.concatenate([part[:size] for part, size in zip(parts, np.diff(ends), strict=True)])


class Runner:
    """One kind of draw on this host's devices."""

    def __init__(self, work: Work, seed: int) -> None:
        local = backend.devices()
        self.work, self.words, self.how = work, seed_words(seed), Plan(1, 1, len(local), 1)
        self.mesh = Mesh(np.array(local), ("draws",)) if len(local) > 1 else None
        with compiling.scope():
            place = local[0] if self.mesh is None else NamedSharding(self.mesh, PartitionSpec())
            self.data = jax.device_put(work.data, place)
        self.bytes_each, self.seconds_each = work.bytes_each, work.seconds_each or _SECONDS
        if work.seconds_each is None:
            self._try_one_draw()

    def plan(self, draws: int, batch_size: int | None) -> None:
        """Choose the batches from the memory, refusing a job that cannot fit."""
        devices = self.how.devices
        if backend.is_batched():
            self._use(self._lanes(math.ceil(draws / devices), batch_size))
            return
        # One draw or one tile at a time stays in the cache, and rounds alike in any batch.
        lanes = self.work.tile or 1
        memory.require(lanes * self.bytes_each * devices, "This bootstrap", memory.available())
        most = min(batch_size or _MOST_DRAWS, math.ceil(_SECONDS / self.seconds_each))
        steps = min(math.ceil(most / lanes), _slots(lanes, self.work.shape))
        cores = threads.cores(lanes * self.bytes_each)
        self.how = Plan(lanes, steps, devices, max(1, cores // devices))

    def needs(self, lanes: int) -> int:
        """Bytes on each device for such a batch, by XLA's own count. The results are in it."""
        stats = draw_batches.compile(
            *self._arguments(0, 0), **self._static(lanes)
        ).memory_analysis()
        return (
            lanes * self.bytes_each
            if stats is None
            else int(stats.temp_size_in_bytes + stats.output_size_in_bytes)
        )

    def draws(self, wanted: range) -> Iterator[np.ndarray]:
        """These draws, in order. If the memory runs out, the batch is halved and they go on."""
        while len(wanted):
            how = self.how
            # Tiles start at fixed draws, so that a draw rounds alike wherever a job resumes.
            early = wanted.start % how.lanes if self.work.tile else 0
            whole = range(wanted.start - early, wanted.stop)
            batches = math.ceil(len(whole) / (how.lanes * how.devices))
            calls = how.threads * math.ceil(batches / (how.steps * how.threads))
            size = math.ceil(batches / calls) * how.lanes * how.devices
            pieces = [whole[start : start + size] for start in range(0, len(whole), size)]
            try:
                for piece in threads.in_order(self._call, pieces, how.threads):
                    wanted, new, early = wanted[len(piece) - early :], piece[early:], 0
                    yield new
            except (RuntimeError, ValueError, MemoryError) as error:
                if not memory.is_exhausted(error):
                    raise
                if how.lanes == how.threads == 1:
                    raise DataError(
                        "The memory ran out on a single draw. Use fewer rows or columns, "
                        "dtype='float32', or a device with more memory."
                    ) from error
                self._use(max(how.lanes // 2, 1))

    def _try_one_draw(self) -> None:
        self.bytes_each = self.needs(1)
        copies = self.how.devices if backend.is_cpu() else 1
        memory.require(self.bytes_each * copies, "This bootstrap", backend.free_bytes())
        start = time.perf_counter()
        self._call(range(1))
        self.seconds_each = time.perf_counter() - start

    def _lanes(self, draws: int, batch_size: int | None) -> int:
        free = backend.free_bytes()
        free = memory.available() // self.how.devices if free is None else free
        enough = 1 << (max(draws, 1) - 1).bit_length()
        lanes = min(batch_size or _power_of_two(free // 2 // self.bytes_each), enough)
        lanes = lanes if batch_size else min(lanes, _MOST_LANES)
        # The guess only spares compilations. Half is left for fragments and libraries.
        while (needed := self._measured(lanes)) > free // 2 and lanes > 1 and not batch_size:
            lanes = _power_of_two(lanes * (free // 2) // needed)
        memory.require(needed, f"A batch of {lanes:,} draws", free)
        return lanes

    def _measured(self, lanes: int) -> int:
        """Compiling can itself run out of memory, as it tries kernels on real buffers."""
        try:
            return self.needs(lanes)
        except (RuntimeError, ValueError) as error:
            if not memory.is_exhausted(error):
                raise
            return backend.free_bytes() or memory.available()

    def _use(self, lanes: int) -> None:
        steps = min(_slots(lanes, self.work.shape), int(_SECONDS / self.seconds_each / lanes))
        self.how = Plan(lanes, max(1, steps), self.how.devices, 1)

    def _static(self, lanes: int) -> dict[str, Any]:
        work = self.work
        layout = {"lanes": lanes, "mesh": self.mesh, "shape": work.shape}
        return {"draw": work.draw, "is_tiled": work.tile is not None, **layout}

    def _arguments(self, start: int, steps: int) -> tuple[Any, ...]:
        firsts = start + steps * self.how.lanes * np.arange(self.how.devices, dtype=np.int32)
        return self.data, self.words, firsts, np.int32(steps)

    def _call(self, piece: range) -> np.ndarray:
        steps = math.ceil(len(piece) / (self.how.lanes * self.how.devices))
        found = draw_batches(*self._arguments(piece.start, steps), **self._static(self.how.lanes))
        draws = np.asarray(found)[:, :steps].reshape(-1, *self.work.shape)
        return draws[: len(piece)].astype(np.float64)


def _slots(lanes: int, shape: tuple[int, ...]) -> int:
    return max(1, min(_MOST_DRAWS, _MOST_VALUES // math.prod(shape)) // lanes)


def _power_of_two(most: int) -> int:
    return 1 << (max(most, 1).bit_length() - 1)


# What the processes of one job tell each other.


def gather(values: np.ndarray) -> np.ndarray:
    """Every host's values, stacked. All hosts must call this together, with one shape.

    It goes through one device of each, as hosts may have different numbers of them.
    """
    if jax.process_count() == 1:
        return values[None]
    mine = backend.devices()[0]
    first = {device.process_index: device for device in reversed(jax.devices(mine.platform))}
    mesh = Mesh(np.array([first[index] for index in sorted(first)]), ("hosts",))
    with compiling.scope():
        whole = jax.make_array_from_single_device_arrays(
            (len(first), *values.shape),
            NamedSharding(mesh, PartitionSpec("hosts")),
            [jax.device_put(values[None], first[jax.process_index()])],
        )
        everywhere = jax.jit(_same, out_shardings=NamedSharding(mesh, PartitionSpec()))
        return np.asarray(everywhere(whole).addressable_data(0))


def _same(values: jax.Array) -> jax.Array:
    return values
