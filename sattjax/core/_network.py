"""A small flax network for individual effects, and its training loop."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from flax import nnx
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Real

from ._arguments import as_flags, as_floats, keep_rows, unit_weights
from ._kernels.indexing import count, positions, take
from ._kernels.linalg import mean
from ._kernels.sorting import sort_keys
from ._kernels.words import below, draw_keys, random_words
from ._shapes import Code, Column, Flags, OneKey, Scalar

_CHECKS = 50
_MOST_VALIDATION_ROWS = 16384
_EMBEDDING_SIZE = 4


class MLP(nnx.Module):
    """``depth`` SiLU layers of ``width`` units, from (n, n_features) to (n,).

    The output layer starts at zero, so an untrained network is flat, and early
    stopping falls back on a constant effect.
    """

    def __init__(self, n_features: int, *, width: int = 32, depth: int = 2, rngs: nnx.Rngs) -> None:
        sizes, exact = [n_features] + [width] * depth, lax.Precision.HIGHEST
        self.hidden = nnx.List(
            nnx.Linear(size, width, precision=exact, rngs=rngs) for size in sizes[:-1]
        )
        self.output = nnx.Linear(
            sizes[-1], 1, kernel_init=nnx.initializers.zeros, precision=exact, rngs=rngs
        )

    def embed(self, features: Float[Array, "n k"]) -> Float[Array, "n width"]:
        """The last hidden layer, in which the output is linear."""
        for layer in self.hidden:
            features = nnx.silu(layer(features))
        return features

    def __call__(self, features: Float[Array, "n k"]) -> Float[Array, " n"]:
        """One prediction for each row."""
        return self.output(self.embed(features))[..., 0]


class EmbeddingMLP(MLP):
    """An ``MLP`` for features of which some are codes. ``levels`` counts each such column's.

    ``embeddings`` has a table for each of those columns, with a row for each code. The rows start
    at zero, so a level that training never saw stays an average one.
    """

    def __init__(self, n_features: int, levels: Mapping[int, int], **sizes: Any) -> None:
        super().__init__(n_features + (_EMBEDDING_SIZE - 1) * len(levels), **sizes)
        self.coded, zeros = tuple(levels), nnx.initializers.zeros
        self.embeddings = nnx.List(
            nnx.Embed(size, _EMBEDDING_SIZE, embedding_init=zeros, rngs=sizes["rngs"])
            for size in levels.values()
        )

    def embed(self, features: Float[Array, "n k"]) -> Float[Array, "n width"]:
        """The last hidden layer, in which the output is linear."""
        embedded = [
            table(features[..., column].astype(jnp.int32))
            for table, column in zip(self.embeddings, self.coded, strict=True)
        ]
        numbers = jnp.delete(features, np.array(self.coded), axis=-1)
        return super().embed(jnp.concatenate([*embedded, numbers], axis=-1))


class Trained(NamedTuple):
    """The result of ``train_network``."""

    #: A copy of the model at its best step, in evaluation mode.
    model: Any
    #: Its weighted mean squared error on the validation rows. Infinite if there are none.
    loss: Scalar
    #: The number of that step.
    step: Code


class _Progress(NamedTuple):
    check: Array
    params: Any
    average: Any
    rest: Any
    moments: Any
    best: tuple[Any, Any]
    best_loss: Array
    best_check: Array


def train_network(
    key: OneKey,
    model: nnx.Module,
    features: Real[ArrayLike, "n k"],
    targets: Column,
    weights: Column | None = None,
    *,
    validation: Flags | None = None,
    optimizer: optax.GradientTransformation | None = None,
    steps: int = 2000,
    batch_size: int = 128,
    patience: int = 15,
) -> Trained:
    """Fit a flax module by weighted least squares, in one compiled loop.

    The model passed in is left unchanged. The one returned is differentiable in its
    inputs and parameters; the training itself stops early, so it has no reverse gradient.

    Args:
        key: Draws the batches, and the validation rows unless they are given.
        model: Maps (n, k) features to (n,) or (n, 1).
        features: Shape (n, k). Standardise them, and the targets, first.
        targets: Shape (n,).
        weights: A row of weight zero is absent.
        validation: A boolean for each row to hold out; None holds out a random fifth.
            The loss is measured on up to a quarter of all rows, and at most 16,384.
        optimizer: None takes AdamW with a cosine schedule.
        steps: The most steps. A running average of the parameters is checked 50 times.
        batch_size: Rows in each step.
        patience: Stop after this many checks without a lower validation loss.
    """
    targets, features, weight = as_floats(
        targets=(targets, 1), features=(features, 2), weights=(unit_weights(weights, targets), 1)
    )
    present, n, stride = weight > 0, len(targets), -(-steps // _CHECKS)
    targets, features = keep_rows(present, targets, features)
    coin, noise = random_words(key, positions(n))
    held, unclear = as_flags(below(coin, jnp.int32(5)) == 0 if validation is None else validation)
    # Stored as validation rows, then training rows, then the absent; shuffled within each.
    role = jnp.where(present, jnp.where(held, 0, 1), 2).astype(jnp.int32)
    _, order = sort_keys(role << 29 | (noise >> 3).astype(jnp.int32))
    # The features stay where they are, so that networks trained together share one copy.
    targets, weight = take(targets, order), take(weight, order)
    n_held, n_trained = count(role == 0), count(role == 1)
    weight = weight / mean(weight, (weight > 0).astype(weight.dtype))
    head = slice(min(n // 4 + 1, _MOST_VALIDATION_ROWS))
    held_weight = jnp.where(positions(n) < n_held, weight, 0)[head]
    held_features = take(features, order[head])

    if optimizer is None:
        optimizer = optax.adamw(optax.cosine_decay_schedule(1e-2, steps), weight_decay=0.1)
    training, testing = nnx.clone(model), nnx.clone(model)
    training.train()
    testing.eval()
    parts: tuple[Any, ...] = nnx.split(training, nnx.Param, ...)
    train_graph, start, start_rest = parts
    test_graph = nnx.graphdef(testing)

    def batch_loss(params: Any, rest: Any, rows: Array) -> tuple[Array, Any]:
        network = nnx.merge(train_graph, params, rest, copy=True)
        error = predict(network, take(features, take(order, rows))) - take(targets, rows)
        return jnp.mean(take(weight, rows) * error**2), nnx.state(network, nnx.Param, ...)[1]

    def held_loss(params: Any, rest: Any) -> Array:
        network = nnx.merge(test_graph, params, rest, copy=True)
        error = (predict(network, held_features) - targets[head]).astype(weight.dtype)
        return jnp.where(n_held > 0, mean(error**2, held_weight), jnp.inf)

    def step(state: _Progress, rows: Any) -> tuple[_Progress, None]:
        slopes, rest = jax.grad(batch_loss, has_aux=True)(state.params, state.rest, rows)
        updates, moments = optimizer.update(slopes, state.moments, state.params)
        params = optax.apply_updates(state.params, updates)
        average = optax.incremental_update(params, state.average, 1 / stride)
        return state._replace(params=params, average=average, rest=rest, moments=moments), None

    def run_and_check(state: _Progress) -> _Progress:
        slots = positions(stride * batch_size).reshape(stride, batch_size)
        words = random_words(draw_keys(key, ~state.check), slots)[0]
        state, _ = lax.scan(step, state, n_held + below(words, n_trained))
        check, loss = state.check + 1, held_loss(state.average, state.rest)
        now = (state.average, state.rest), loss, check
        before = state.best, state.best_loss, state.best_check
        better = (loss < state.best_loss) | (n_held == 0)
        best, best_loss, best_check = lax.cond(better, lambda: now, lambda: before)
        return state._replace(check=check, best=best, best_loss=best_loss, best_check=best_check)

    zero = jnp.int32(0)
    end = lax.while_loop(
        lambda state: (state.check * stride < steps) & (state.check - state.best_check < patience),
        run_and_check,
        _Progress(
            zero, start, start, start_rest, optimizer.init(start),
            (start, start_rest), held_loss(start, start_rest), zero,
        ),
    )  # fmt: skip
    # Training that diverged must not pass for a finding that the effect is constant.
    finite = jnp.isfinite(optax.tree.norm(end.params)) & ~(unclear & present).any()
    loss = jnp.where(finite, end.best_loss, jnp.nan)
    return Trained(nnx.merge(test_graph, *end.best), loss, end.best_check * stride)


def predict(network: Any, features: Array) -> Array:
    """The network's output as one value for each row."""
    output: Array = network(features)
    if output.shape not in ((len(features),), (len(features), 1)):
        raise ValueError(
            f"The module must map features of shape {features.shape} to one value for each row, "
            f"but gives shape {output.shape}."
        )
    return output.reshape(-1)
