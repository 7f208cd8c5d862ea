"""Flax networks as a learner: cross-validated for the estimate, bootstrapped for intervals."""

import dataclasses
import functools
import inspect
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import core
from .._errors import DataError
from .._runtime import compiling, threads
from ..core import draw_keys
from ..core._kernels.words import as_key, seed_words
from .learner import BLOCK, Ensemble, Training, fingerprints
from .networks import Modules, Networks, Shape, layers_of

_FOLDS = 6
#: Networks vmapped together. It is fixed so that the result does not depend on the cores.
_TOGETHER = 3
#: The default network's features are padded to this many or more, so that models share code.
_FEWEST_INPUTS = 16


class _Arrangement(NamedTuple):
    """The order and the signs in which the default network meets the features.

    Its starting weights go by position. So the values of the features decide their positions and
    signs, and neither their names nor the direction in which they are counted. Codes come first.
    """

    order: np.ndarray
    sign: np.ndarray
    #: The number of levels of each input that holds codes.
    levels: dict[int, int]

    @classmethod
    def of(cls, features: np.ndarray, levels: dict[int, int]) -> "_Arrangement":
        key = fingerprints(features)
        is_number = ~np.isin(np.arange(len(key)), list(levels))
        sign = np.where(is_number & (key < 0), -1, 1).astype(np.float32)
        return cls(np.lexsort([np.abs(key), is_number]), sign, levels)

    def shape(self, shape: Shape) -> Shape:
        """The network for the arranged features. Its tables are padded, to share code."""
        sizes = (compiling.size_class(self.levels[j], 64) for j in self.order[: len(self.levels)])
        return dataclasses.replace(shape, levels=tuple(enumerate(sizes)))

    def undo(self, kernels: list[Any], biases: list[Any], tables: list[Any]) -> Networks:
        """The trained networks for the features as they were given, without any padding."""
        coded, numbers = np.split(self.order, [len(self.levels)])
        start = sum(table.shape[2] for table in tables)
        rest = kernels[0][:, start + np.argsort(numbers)] * self.sign[np.sort(numbers), None]
        blocks = np.split(kernels[0][:, :start], max(len(tables), 1), axis=1)
        by_input = np.argsort(coded)
        first = np.concatenate([*(blocks[i] for i in by_input), rest], axis=1)
        embeddings = [tables[i][:, : self.levels[coded[i]]].copy() for i in by_input]
        return Networks([first, *kernels[1:]], biases, sorted(self.levels), embeddings)


@dataclasses.dataclass(frozen=True)
class NetworkLearner:
    """A flax network as a learner."""

    #: A flax module, or a function of ``(n_features, rngs)`` that builds one.
    module: Any
    optimizer: Any
    steps: int | None
    seed: int
    #: Any part of the rows is padded to the size of the whole, which needs no new program.
    n_rows: int
    draws, folds = 24, _FOLDS

    def fit(self, rows: Training, target: np.ndarray) -> tuple[Ensemble, np.ndarray]:
        """Six networks, each stopped on its own sixth of the rows, so every row trains five."""
        fitted = self._train(rows, np.broadcast_to(target, (_FOLDS, len(target))), 0)
        held_out = np.empty(len(target))
        for start in range(0, len(target), BLOCK):
            block = slice(start, start + BLOCK)
            predictions = fitted.predict(rows.features[block])
            fold = rows.subfold[block] % _FOLDS
            held_out[block] = predictions[fold, np.arange(len(fold))]
        return fitted, held_out

    def refit(self, rows: Training, fitted: Ensemble, targets: np.ndarray) -> Ensemble:
        """One network for each row of targets."""
        return self._train(rows, targets, _FOLDS)

    @property
    def _is_default(self) -> bool:
        """Whether none of the user's code is in the training."""
        return isinstance(self.module, Shape) and self.optimizer is None

    @functools.cached_property
    def _program(self) -> compiling.Program[tuple[Any, Array]]:
        """The compiled training. The user's code may have changed, so it is traced anew."""
        return _DEFAULT_TRAINING if self._is_default else compiling.Program(_train_together)

    def _train(self, rows: Training, targets: np.ndarray, first: int) -> Ensemble:
        (n, n_features), size = rows.features.shape, compiling.size_class(self.n_rows)
        # The user's network or optimizer might make something of a feature that is always zero.
        n_inputs = (
            compiling.size_class(n_features, _FEWEST_INPUTS) if self._is_default else n_features
        )
        features = compiling.aligned_zeros((size, n_inputs), np.float32)
        features[:n, :n_features], module = rows.features, self.module
        if isinstance(module, Shape):
            arrangement = _Arrangement.of(rows.features, dict(module.levels))
            features[:n, :n_features] = (rows.features * arrangement.sign)[:, arrangement.order]
            module = arrangement.shape(module)
        weight = compiling.pad(rows.weight.astype(np.float32), size)
        fold = compiling.pad(rows.subfold % _FOLDS, size)
        is_instance = not isinstance(module, Shape) and _is_module(module)
        steps, batch_size = _schedule(size)
        program = self._program

        def train(start: int) -> tuple[Any, Array]:
            padded_targets = np.zeros((_TOGETHER, size), np.float32)
            padded_targets[:, :n] = targets[start : start + _TOGETHER]
            return program(
                seed_words(self.seed),
                first + start + np.arange(_TOGETHER),
                features,
                np.int32(n_features),
                padded_targets,
                weight,
                fold,
                module if is_instance else None,
                build=None if is_instance else module,
                optimizer=self.optimizer,
                steps=self.steps or steps,
                batch_size=batch_size,
            )

        starts = range(0, len(targets), _TOGETHER)
        parts = list(threads.in_order(train, starts, threads.workers()))
        if any(np.isnan(loss).any() for _, loss in parts):
            raise DataError(
                "The network's training diverged, or it predicts NaN. Use a lower learning rate, "
                "and give any embedding a row for every level."
            )
        models = [model for model, _ in parts]
        if isinstance(module, Shape):
            return arrangement.undo(*jax.tree.map(lambda *leaves: np.concatenate(leaves), *models))
        with compiling.scope():
            return Modules(jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *models))


def is_network(learner: Any) -> bool:
    """Whether the learner is a flax module, or can be called to build one."""
    if _is_module(learner):
        return True
    try:
        inspect.signature(learner).bind(1, rngs=None)
    except (TypeError, ValueError):
        return False
    return True


def _is_module(value: Any) -> bool:
    from flax import nnx

    return isinstance(value, nnx.Module)


def check_optimizer(optimizer: Any) -> None:
    """Refuse an optimizer that needs more than gradients, such as a loss for a line search."""
    params = {"kernel": jax.ShapeDtypeStruct((2, 2), np.float32)}
    try:
        jax.eval_shape(lambda p: optimizer.update(p, optimizer.init(p), p), params)
    except TypeError as error:
        raise DataError(
            "This optimizer needs more than the gradients, such as the loss for a line search, "
            f"which training on random batches cannot give ({error}). Use a first-order one, "
            "such as optax.adam(1e-3)."
        ) from error
    except Exception:  # One made for a particular model's parameters cannot be tried on these.
        return


def _schedule(size: int) -> tuple[int, int]:
    """Steps and batch size. More rows can resolve finer detail, which takes longer to fit."""
    scale = min(max(size / 4096, 1), 128)
    return 50 * round(40 * scale**0.3), 128 << round(np.log2(scale) / 3)


def _train_together(
    words: Array,
    members: Array,
    features: Array,
    n_features: Array,
    targets: Array,
    weight: Array,
    fold: Array,
    instance: Any,
    *,
    build: Any,
    optimizer: Any,
    steps: int,
    batch_size: int,
) -> tuple[Any, Array]:
    """Train the numbered members of an ensemble. Columns past ``n_features`` are padding."""
    from flax import nnx

    def one(key: Array, member: Array, target: Array) -> tuple[Any, Array]:
        start, batches = draw_keys(key, jnp.arange(2))
        model = instance if build is None else build(features.shape[1], rngs=nnx.Rngs(start))
        if isinstance(build, Shape):
            _start_as_unpadded(model, n_features)
        trained = core.train_network(
            batches,
            model,
            features,
            target,
            weight,
            validation=fold == member % _FOLDS,
            optimizer=optimizer,
            steps=steps,
            batch_size=batch_size,
        )
        return layers_of(trained.model) if isinstance(build, Shape) else trained.model, trained.loss

    return jax.vmap(one)(draw_keys(as_key(words), members), members, targets)


_DEFAULT_TRAINING = compiling.Program(_train_together, lightly_optimised=True)


def _start_as_unpadded(network: Any, n_features: Array) -> None:
    """Give a default network the first weights that it would have with only the real features.

    Each random number depends on its position alone, so only the scale, one over the root of the
    number of inputs, needs correcting. The padding's weights meet only zeros, and are dropped.
    """
    kernel = network.hidden[0].kernel
    values = kernel.get_value()
    kernel.set_value(values * jnp.sqrt(len(values) / n_features).astype(values.dtype))
