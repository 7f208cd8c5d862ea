"""Means over random splits, of whatever is wanted from each rotation."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._kernels.arrays import Array, namespace, on_host, repeat
from .._kernels.indexing import add_at, positions, take
from .._kernels.words import child_keys
from .._sample.folds import Folds, SplitPlan, given_folds, random_folds
from .._sample.sample import Sample
from .algorithm import Inputs, Rotation, regress_scores, rotate


class Listed(NamedTuple):
    """Lines of values at some stored rows. They are zero wherever the rows are padding."""

    rows: Array
    values: Array


#: ``tally(inputs, rotation, extra)`` gives a tuple of arrays and ``Listed``, each to be averaged.
Tally = Callable[[Inputs, Rotation, Any], tuple[Any, ...]]


class Sums(NamedTuple):
    """Sums over rotations: of a tally, of each split's estimate, and the count of each status."""

    tally: tuple[Array, ...]
    estimates: Array
    codes: Array


class FoldSource(NamedTuple):
    """What decides the splits: a key, or a fold for each row in the caller's order."""

    key: Array
    labels: Array | None


def sum_splits(
    inputs: Inputs, source: FoldSource, extra: Any, first: Array, count: Array | int, *,
    tally: Tally, slots: int, plan: SplitPlan,
) -> Sums:  # fmt: skip
    """Run ``count`` splits, at most ``slots``, from number ``first`` on.

    ``count`` must be a Python integer for a reverse gradient to exist.
    """
    sample, lanes = inputs.sample, plan.lanes
    xp, dtype = namespace(sample.rows.q), sample.rows.q.dtype
    roles = xp.asarray(plan.rotations, np.int32)

    def start(index: Array) -> tuple[Folds, Any]:
        if source.labels is not None:
            folds = given_folds(sample, take(source.labels, sample.order), plan.capacity)
        else:
            key = child_keys(source.key, first + index)
            folds = random_folds(key, sample, plan.n_folds, plan.capacity)
        return folds, regress_scores(inputs, folds, plan)

    def turn(started: tuple[Folds, Any], index: Array, number: Array) -> tuple[Any, ...]:
        found = rotate(inputs, *started, roles[number], plan)
        estimates = xp.where(positions(slots, xp) == index, found.estimate, 0)
        return (
            *tally(inputs, found, extra),
            estimates,
            (positions(5, xp) == found.status).astype(dtype),
        )

    def zeros(parts: tuple[Any, ...]) -> list[Array]:
        n = len(sample.rows.q)
        shapes = [(*p.values.shape[:-1], n) if isinstance(p, Listed) else p.shape for p in parts]
        return [xp.zeros(shape, dtype) for shape in shapes]

    def add(totals: list[Array], parts: tuple[Any, ...]) -> list[Array]:
        return [
            add_at(total, *part) if isinstance(part, Listed) else total + part
            for total, part in zip(totals or zeros(parts), parts, strict=True)
        ]

    def add_split(index: Array, totals: list[Array]) -> list[Array]:
        started = start(index)
        return repeat(len(roles), lambda i, sums: add(sums, turn(started, index, i)), totals, xp)

    def add_batch(step: Array, totals: list[Array]) -> list[Array]:
        index = step * lanes + positions(lanes)
        started = jax.vmap(start)(index)

        def add_turns(number: Array, totals: list[Array]) -> list[Array]:
            parts = jax.vmap(turn, (0, 0, None))(started, index, number)
            return add(totals, tuple(_joined(part, index < count) for part in parts))

        return repeat(len(roles), add_turns, totals, xp)

    if on_host(roles):
        totals = repeat(count, add_split, [], xp)
    else:
        start, turn, zero = jax.jit(start), jax.jit(turn), xp.zeros((), np.int32)
        empty = zeros(jax.eval_shape(lambda: turn(start(zero), zero, zero)))
        # Recomputing a split in the backward pass keeps its sorted folds out of memory.
        step = jax.checkpoint(add_split if lanes == 1 else add_batch, prevent_cse=False)
        totals = repeat(-(-count // lanes), step, empty, xp)
    return Sums(tuple(totals[:-2]), *totals[-2:])


def _joined(part: Any, live: Array) -> Any:
    """The parts of a batch of splits as one, less those past the last split."""
    xp, values = jax.numpy, part.values if isinstance(part, Listed) else part
    values = xp.where(live.reshape(-1, *[1] * (values.ndim - 1)), values, 0)
    if not isinstance(part, Listed):
        return values.sum(axis=0)
    return Listed(
        part.rows.reshape(-1), xp.moveaxis(values, 0, -2).reshape(*values.shape[1:-1], -1)
    )


def run_together(tally: Tally, inputs: Inputs, extra: Any, splits: "Splits") -> Sums:
    """All the splits in one loop."""
    run = functools.partial(sum_splits, tally=tally, slots=splits.repeats, plan=splits.plan)
    return run(
        inputs, splits.source, extra, namespace(inputs.table).zeros((), np.int32), splits.repeats
    )


class Splits(NamedTuple):
    """The splits of a fit, and the means to run them."""

    source: FoldSource
    repeats: int
    plan: SplitPlan
    run: Callable[[Tally, Inputs, Any, "Splits"], Sums] = run_together

    @property
    def uneven(self) -> bool:
        """Whether some rows count for more than others in the score regressions."""
        return self.plan.split == "single" or self.source.labels is not None

    def mean(
        self, tally: Tally, inputs: Inputs, extra: Any = None
    ) -> tuple[list[Array], Array, Array]:
        """The tally's mean over every rotation, each split's estimate, and the worst status."""
        sums, turns = self.run(tally, inputs, extra, self), len(self.plan.rotations)
        xp = namespace(sums.codes)
        status = xp.where(sums.codes > 0, positions(5, xp), 0).max()
        return (
            [part / (turns * self.repeats) for part in sums.tally],
            sums.estimates / turns,
            status,
        )


def count_splits(split: str, repeats: int | None, labelled: bool, n: int) -> int:
    """By default 100 up to 10,000 rows, falling with the root of n to 10 at a million."""
    if split == "none" or labelled:
        return 1
    return repeats or (1 if split == "single" else min(100, max(10, round(1e4 / max(n, 1) ** 0.5))))


def fill_inputs(sample: Sample, x: Array, y: Array) -> Inputs:
    """The inputs with these lines of x and this outcome."""
    xp = namespace(y)
    table = xp.concatenate([x, y[None]]).T
    table = np.ascontiguousarray(table) if on_host(y) else table
    return Inputs(sample.with_rows(x=x[:0]), table)
