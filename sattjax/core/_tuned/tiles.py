"""The Gram matrices of a regression for a tile of resamples at once, as a few large products.

Resamples differ only in their counts and in gamma. So the counts, times a table of the rows'
cross products, give every moment that does not involve the residual. Only the residual's spline is
computed for each resample. The rows are laid out in blocks that each lie in one cell, between two
knots of the score. There every term of the drift is a line in the score, so none is ever built.

In subscripts, d is a draw, b a block and r a row of it, c a cell, and h a term of the drift. The
draws are the last axis, so that a CPU's products are wide and need no transpose.
"""

import abc
import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from .._kernels.arrays import Array, namespace, on_host, optimization_barrier
from .._kernels.indexing import positions, sum_by, take, take_last
from .._kernels.linalg import ratio
from .._kernels.meshes import vary_like
from .._kernels.sorting import sort_keys
from .._regression import Knots
from .._sample.preparing import LARGE
from .._sample.sample import Sample

T = TypeVar("T")
#: The rows of a block, at least and at most. Each cell's last block is partly empty.
_FEWEST_ROWS, _MOST_ROWS = 32, 256
#: How many numbers an accelerator works on at a time, in a batch of the usual size. Its steps take
#: as many rows in any other batch, so that fewer draws never need more memory.
_STEP, _USUAL_DRAWS = 1 << 28, 256
#: From this many columns, a table of their cross products would cost more than it saves.
_WIDE = 80
#: A CPU adds up this many rows' products in one elementwise pass.
_AT_ONCE = 8


class Blocks(NamedTuple):
    """Rows with shape (blocks, rows), or (blocks, columns, rows). Empty places have no weight."""

    #: The row or the cluster that a resample draws.
    unit: Array
    #: In the score regression; and in the outcome's regression or, if treated, in the mean.
    weight: Array
    arm_weight: Array
    #: The columns 1, q, z; and 1, q, x, y.
    scores: Array
    columns: Array
    #: One for each block.
    cell: Array
    #: Where rows share shocks: each one's group.
    group: Array | None = None

    @classmethod
    def of(
        cls, sample: Sample, chosen: Array, cell: Array, n_cells: int, group: Array | None
    ) -> "Blocks":
        """The chosen rows. Traced code must leave room for all the rows, and NumPy need not."""
        rows, xp, n = sample.rows, namespace(cell), len(cell)
        length = int(np.clip(1 << (n // (8 * n_cells)).bit_length(), _FEWEST_ROWS, _MOST_ROWS))
        label = xp.where(chosen, cell, n_cells).astype(np.int32)
        sizes, order = sum_by(xp.ones_like(label), label, n_cells), sort_keys(label)[1]
        blocks = -(-sizes // length)
        block_ends, row_ends = xp.cumsum(blocks), xp.cumsum(sizes)
        room = n // length + n_cells
        if on_host(cell):  # In few sizes, so that like data share compiled code.
            step = -(-room // (8 if n < LARGE else 32))
            room = step * max(-(-int(block_ends[-1]) // step), 1)
        own = xp.minimum(
            (positions(room, xp)[:, None] >= block_ends[None, :]).sum(axis=1), n_cells - 1
        )
        first = take(row_ends - sizes, own) + length * (
            positions(room, xp) - take(block_ends - blocks, own)
        )
        place = first[:, None] + positions(length, xp)[None, :]
        row, is_filled = take(order, place), place < take(row_ends, own)[:, None]

        def table(*columns: Array) -> Array:
            return take_last(xp.vstack([xp.ones_like(rows.q), rows.q, *columns]), row).swapaxes(
                0, 1
            )

        arm_weight = xp.where(rows.control, rows.weight, rows.treated_weight)
        return cls(
            unit=(row if sample.clusters is None else take(sample.clusters.label, row)).astype(
                np.int32
            ),
            weight=xp.where(is_filled, take(rows.weight, row), 0),
            arm_weight=xp.where(is_filled, take(arm_weight, row), 0),
            scores=table(rows.z),
            columns=table(rows.x, rows.y),
            cell=own.astype(np.int32),
            group=None if group is None else take(group, row).astype(np.int32),
        )


#: Adds some blocks to a total, and may also return something for each of them.
Add = Callable[[T, Blocks], tuple[T, Any]]


@dataclasses.dataclass(frozen=True)
class Tile(abc.ABC):
    """Some resamples of the rows. Moments follow the columns 1, q, x, y, the spline and H."""

    #: How often each drew each unit, with shape (units, draws).
    counts: Array

    def score_moments(self, blocks: Blocks) -> Array:
        """The Gram matrix of 1, q and z."""

        def add(total: Array, step: Blocks) -> tuple[Array, None]:
            return total + _products(self.weights(step, step.weight), step.scores), None

        size = blocks.scores.shape[1]
        return _square(self._scan(add, self._no_products(blocks, size), blocks, size)[0], size)

    def weights(self, blocks: Blocks, weight: Array) -> Array:
        """Each row's weight in each resample, with shape (blocks, rows, draws)."""
        return optimization_barrier(
            take(self.counts, blocks.unit).astype(weight.dtype) * weight[:, :, None]
        )

    def moments(
        self, blocks: Blocks, to_residual: Array, knots: Knots, lines: Array
    ) -> tuple[Array, Array]:
        """The Gram matrix of the columns, and how many rows it rests on.

        ``lines`` holds each term's intercept and slope in q in each cell, as (cells, 2, terms).
        """
        size, k = blocks.columns.shape[1], knots.places.shape[-1] - 1

        def add(totals: tuple[Array, ...], step: Blocks) -> tuple[tuple[Array, ...], Array]:
            weight = self.weights(step, step.arm_weight)
            spline = self._spline(step, to_residual, knots)
            with_columns, with_itself = self._spline_products(spline, weight, step.columns)
            first_two = step.columns[:, :2, None] * step.columns[:, None]
            with_line = _einsum("bimr,brd->bimd", first_two, weight)
            parts = (
                _products(weight, step.columns),
                with_columns.sum(axis=0),
                with_itself,
                (weight > 0).sum(axis=(0, 1), dtype=np.int32),
            )
            by_block = jnp.concatenate([with_line, with_columns[:, :2]], axis=2)
            return tuple(a + b for a, b in zip(totals, parts, strict=True)), by_block

        none, draws = self._no_products(blocks, size), len(to_residual)
        zeros = (jnp.zeros((other, k, draws), none.dtype) for other in (size, k))
        start = none, *zeros, jnp.zeros(draws, np.int32)
        (columns, cross, spline, n_rows), by_block = self._scan(add, start, blocks, size + k)
        first = jnp.block([[_square(columns, size), cross.T.mT], [cross.T, spline.T]])
        if lines.shape[2] == 0:
            return first, n_rows
        by_cell = _by_cell(by_block, blocks, len(lines))
        cross = _einsum("cih,cimd->dhm", lines, by_cell)
        with_terms = (by_cell[:, :, :2, None] * lines[:, None, :, :, None]).sum(axis=2)
        own = _einsum("cih,cigd->dhg", lines, with_terms)
        return jnp.block([[first, cross.mT], [cross, own]]), n_rows

    def totals(self, blocks: Blocks, to_residual: Array, knots: Knots, lines: Array) -> Array:
        """The weighted sum of each column."""

        def add(total: Array, step: Blocks) -> tuple[Array, Array]:
            weight = self.weights(step, step.arm_weight)
            spline = self._spline(step, to_residual, knots)
            total += self._sum_of_products(spline, weight[:, :, None])
            return total, _einsum("bmr,brd->bmd", step.columns, weight)

        start: Array = jnp.zeros((knots.places.shape[-1] - 1, len(to_residual)), to_residual.dtype)
        spline, by_block = self._scan(add, start, blocks, len(start))
        terms = _einsum("cih,cid->hd", lines, _by_cell(by_block[:, :2], blocks, len(lines)))
        return jnp.concatenate([by_block.sum(axis=0), spline, terms]).T

    def taken_by_shocks(
        self,
        blocks: Blocks,
        to_residual: Array,
        knots: Knots,
        lines: Array,
        discount: Array,
        group_cell: Array | None,
    ) -> Array:
        """What generalised least squares takes from ``moments``, as ``RandomEffects`` has it.

        If each group lies in one cell, ``group_cell`` saves adding up the terms of the drift.
        """
        size = blocks.columns.shape[1] + knots.places.shape[-1] - 1
        size += lines.shape[2] if group_cell is None else 0

        def add(sums: Array, step: Blocks) -> tuple[Array, None]:
            weight, columns = self.weights(step, step.arm_weight), step.columns
            parts = [columns.mT[..., None], self._spline(step, to_residual, knots)]
            if group_cell is None:
                terms = _einsum("bih,bir->brh", take(lines, step.cell), columns[:, :2])
                parts.append(terms[..., None])
            weighted = jnp.concatenate([part * weight[:, :, None] for part in parts], axis=2)
            by_row = weighted.reshape(-1, *weighted.shape[2:])
            group = jnp.ravel(jnp.asarray(step.group))
            return jnp.asarray(sums).at[group].add(by_row, mode="clip"), None

        start: Array = jnp.zeros((len(discount), size, len(to_residual)), to_residual.dtype)
        sums = self._scan(add, start, blocks, size)[0].mT
        if group_cell is not None:
            terms = (sums[:, :, :2, None] * take(lines, group_cell)[:, None]).sum(axis=2)
            sums = jnp.concatenate([sums, terms], axis=2)
        return _einsum(
            "gdi,gdj->dij", sums * ratio(discount[:, None], sums[..., 0])[..., None], sums
        )

    def residuals(self, blocks: Blocks, to_residual: Array) -> tuple[Array, Array]:
        """The rows' residuals, and which rows each resample holds, with shape (draws, rows)."""
        residual = _einsum("dp,bpr->dbr", to_residual, blocks.scores)
        counts = take_last(self.counts.T, blocks.unit)
        present = (counts > 0) & (blocks.arm_weight > 0)[None]
        return residual.reshape(len(residual), -1), present.reshape(len(residual), -1)

    def _spline(self, blocks: Blocks, to_residual: Array, knots: Knots) -> Array:
        """``Knots.basis`` without its constant, with shape (blocks, rows, ramps, draws)."""
        residual = optimization_barrier(_einsum("bpr,pd->brd", blocks.scores, to_residual.T))
        t = (residual - knots.origin[None, None]) / knots.unit[None, None]
        return self._spline_at(t, knots)

    def _no_products(self, blocks: Blocks, size: int) -> Array:
        n_products = size**2 if size >= _WIDE else size * (size + 1) // 2
        return jnp.zeros((n_products, self.counts.shape[1]), blocks.weight.dtype)

    @abc.abstractmethod
    def _spline_at(self, t: Array, knots: Knots) -> Array:
        """``_spline``, from the residuals in the knots' units."""

    @abc.abstractmethod
    def _spline_products(self, spline: Array, weight: Array, columns: Array) -> tuple[Array, Array]:
        """The spline's weighted products: with the columns by block, and with itself in all."""

    @abc.abstractmethod
    def _sum_of_products(self, first: Array, second: Array) -> Array:
        """The sum of the products over the blocks and their rows."""

    @abc.abstractmethod
    def _scan(self, add: Add[T], start: T, blocks: Blocks, width: int) -> tuple[T, Any]:
        """Add up blocks of so many columns. Also returns what ``add`` gives for each block."""


class CpuTile(Tile):
    """A tile that takes one block at a step, to stay in the cache, and skips the empty ones."""

    def _spline_at(self, t: Array, knots: Knots) -> Array:
        # Vector instructions are used only if the ramps and the draws are one stored axis.
        shape = (*t.shape[:2], knots.places.shape[-1] - 1, t.shape[2])
        t = optimization_barrier(
            jnp.broadcast_to(optimization_barrier(t)[:, :, None], shape).reshape(*shape[:2], -1)
        )
        found = _ramps(
            t, knots, lambda values: jnp.broadcast_to(values.T, shape[2:]).reshape(1, 1, -1)
        )
        return optimization_barrier(found).reshape(shape)

    def _spline_products(self, spline: Array, weight: Array, columns: Array) -> tuple[Array, Array]:
        weighted = optimization_barrier(spline * weight[:, :, None])
        with_itself = self._sum_of_products(weighted[:, :, :, None], spline[:, :, None])
        return _einsum("bmr,brkd->bmkd", columns, weighted), with_itself

    def _sum_of_products(self, first: Array, second: Array) -> Array:
        # XLA's own sum over these axes is ten times slower.
        parts = (first[:, i::_AT_ONCE] * second[:, i::_AT_ONCE] for i in range(_AT_ONCE))
        sums = optimization_barrier(functools.reduce(jnp.add, parts))
        return _einsum("br,br...->...", jnp.ones(sums.shape[:2], sums.dtype), sums)

    def _scan(self, add: Add[T], start: T, blocks: Blocks, width: int) -> tuple[T, Any]:
        def unless_empty(total: T, step: Blocks) -> tuple[T, Any]:
            shapes = jax.eval_shape(add, total, step)[1]
            nothing = vary_like(jax.tree.map(lambda a: jnp.zeros(a.shape, a.dtype), shapes), step)
            found: tuple[T, Any] = lax.cond(
                step.weight.max() > 0, add, lambda total, _: (total, nothing), total, step
            )
            return found

        return _in_steps(unless_empty, start, blocks, 1)


class AcceleratorTile(Tile):
    """A tile that takes many blocks at a step, and multiplies each draw's own matrices."""

    def _spline_at(self, t: Array, knots: Knots) -> Array:
        # Made with the rows last, as ``_spline_products`` will need it.
        t = optimization_barrier(t.mT)[:, :, None]
        return _ramps(t, knots, lambda values: values[None, :, :, None]).swapaxes(1, 3)

    def _spline_products(self, spline: Array, weight: Array, columns: Array) -> tuple[Array, Array]:
        spline = optimization_barrier(spline.swapaxes(1, 3))
        weighted = optimization_barrier(spline * weight.mT[:, :, None])
        with_itself = _einsum("bdkr,bdjr->bdkj", weighted, spline).sum(axis=0).T
        return _einsum("bdkr,bmr->bdkm", weighted, columns).swapaxes(1, 3), with_itself

    def _sum_of_products(self, first: Array, second: Array) -> Array:
        return (first * second).sum(axis=(0, 1))

    def _scan(self, add: Add[T], start: T, blocks: Blocks, width: int) -> tuple[T, Any]:
        # A row has its columns in each draw, and the table of their pairs.
        each_row = width * _USUAL_DRAWS + width * (width + 1) // 2
        return _in_steps(add, start, blocks, max(_STEP // (blocks.unit.shape[1] * each_row), 1))


def _in_steps(add: Add[T], start: T, blocks: Blocks, most: int) -> tuple[T, Any]:
    """``Tile._scan``, with at most so many blocks at a step."""
    count = len(blocks.unit)
    steps = -(-count // most)
    together = -(-count // steps)

    def cut(values: Array) -> Array:
        values = jnp.pad(values, [(0, steps * together - count)] + [(0, 0)] * (values.ndim - 1))
        return values.reshape(steps, together, *values.shape[1:])

    total, by_step = lax.scan(add, vary_like(start, blocks), jax.tree.map(cut, blocks))
    return total, None if by_step is None else by_step.reshape(-1, *by_step.shape[2:])[:count]


def _einsum(subscripts: str, *arrays: Array) -> Array:
    return jnp.einsum(subscripts, *arrays, precision=lax.Precision.HIGHEST)


def _products(weight: Array, columns: Array) -> Array:
    """For each draw, the weighted sum of the product of each two columns."""
    if columns.shape[1] >= _WIDE:
        weighted = weight.mT[:, :, None] * columns[:, None]
        return _einsum("bdmr,bnr->dmn", weighted, columns).reshape(weight.shape[2], -1).T
    first, second = np.triu_indices(columns.shape[1])
    return _einsum(
        "bpr,brd->pd", optimization_barrier(columns[:, first] * columns[:, second]), weight
    )


def _square(products: Array, size: int) -> Array:
    if size >= _WIDE:
        return products.T.reshape(-1, size, size)
    (first, second), place = np.triu_indices(size), np.zeros((size, size), np.int32)
    place[first, second] = place[second, first] = np.arange(len(first))
    return products.T[:, place]


def _by_cell(by_block: Array, blocks: Blocks, n_cells: int) -> Array:
    """The blocks' sums by cell, as a product, which an accelerator adds up in a fixed order."""
    members = (blocks.cell[None, :] == positions(n_cells)[:, None]).astype(by_block.dtype)
    return _einsum("cb,b...->c...", members, by_block)


def _ramps(t: Array, knots: Knots, lay_out: Callable[[Array], Array]) -> Array:
    """At t, in the knots' units. ``lay_out`` gives an array of (draws, ramps) the axes of t.

    A ramp combines three neighbouring cubes. Written so, all the ramps are one elementwise pass.
    """
    n_ramps = knots.places.shape[-1] - 1
    ramp = np.arange(n_ramps)

    def at(values: Array) -> Array:
        return optimization_barrier(lay_out(values))

    places = [knots.places[:, np.clip(ramp + step, 0, n_ramps)] for step in range(-1, 3)]
    past, found = [jnp.maximum(t - at(place), 0) for place in places], at(knots.mix[:, 1:, 1]) * t
    for step in range(3):
        cube = ramp + step - 1
        size = knots.mix[:, ramp + 1, np.clip(cube, 0, n_ramps - 1) + 2] * (
            (cube >= 0) & (cube < n_ramps)
        )
        inside = past[step] - past[step + 1]
        found += at(ratio(size, places[step + 1] - places[step])) * inside * inside * inside
        found += at(3 * size) * past[step] * past[step + 1]
    return found
