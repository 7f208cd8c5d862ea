"""Flax networks as a learner: cross-validated for the estimate, bootstrapped for intervals."""

import dataclasses
import inspect
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from .. import core
from .._errors import DataError
from .._runtime import compiling, padding, threads
from ..core import draw_keys
from ..core._kernels.words import as_key, seed_words
from .learner import Ensemble, Training
from .trained import Modules, Networks, layers_of

_FOLDS = 6
#: Networks vmapped together. It is fixed so that the result does not depend on the cores.
_TOGETHER = 3


@dataclasses.dataclass(frozen=True)
class Shape:
    """Builds the default network."""

    width: int
    depth: int

    def __call__(self, n_features: int, rngs: Any) -> Any:
        return core.MLP(n_features, width=self.width, depth=self.depth, rngs=rngs)


@dataclasses.dataclass(frozen=True)
class NetworkLearner:
    """``module`` is a flax module, or a function of ``(n_features, rngs)`` that builds one."""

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
        for start in range(0, len(target), 4096):
            block = slice(start, start + 4096)
            lines, fold = fitted.predict(rows.features[block]), rows.lot[block] % _FOLDS
            held_out[block] = lines[fold, np.arange(len(fold))]
        return fitted, held_out

    def refit(self, rows: Training, fitted: Ensemble, targets: np.ndarray) -> Ensemble:
        """One network for each line of targets."""
        return self._train(rows, targets, _FOLDS)

    def _train(self, rows: Training, targets: np.ndarray, first: int) -> Ensemble:
        n, size = len(rows.weight), padding.size_class(self.n_rows)
        features, weight = (padding.pad(a.astype(np.float32), size) for a in rows[:2])
        fold, words = padding.pad(rows.lot % _FOLDS, size), seed_words(self.seed)
        is_instance = not isinstance(self.module, Shape) and _is_module(self.module)
        steps, batch_size = _schedule(size)

        def train(start: int) -> tuple[Any, Array]:
            lines = np.zeros((_TOGETHER, size), np.float32)
            lines[:, :n] = targets[start : start + _TOGETHER]
            return _train_together(
                words, first + start + np.arange(_TOGETHER), features, lines, weight, fold,
                self.module if is_instance else None, build=None if is_instance else self.module,
                optimizer=self.optimizer, steps=self.steps or steps, batch_size=batch_size,
            )  # fmt: skip

        starts = range(0, len(targets), _TOGETHER)
        parts = list(threads.in_order(train, starts, threads.workers()))
        if any(np.isnan(loss).any() for _, loss in parts):
            raise DataError("The network's training diverged. Use a lower learning rate.")
        models = [model for model, _ in parts]
        if isinstance(self.module, Shape):
            return Networks(*jax.tree.map(lambda *leaves: np.concatenate(leaves), *models))
        with compiling.scope():
            return Modules(jax.tree.map(lambda *leaves: jnp.concatenate(leaves), *models))


def is_network(learner: Any) -> bool:
    """Whether this is a flax module, or can be called to build one."""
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
    """Refuse one whose update needs more than gradients, such as a loss for a line search."""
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


@compiling.Program
def _train_together(
    words: Array, members: Array, features: Array, targets: Array, weight: Array, fold: Array,
    instance: Any, build: Any, optimizer: Any, steps: int, batch_size: int,
) -> tuple[Any, Array]:  # fmt: skip
    from flax import nnx  # It takes a second, which a kept program does not need.

    def one(key: Array, member: Array, target: Array) -> tuple[Any, Array]:
        start, batches = draw_keys(key, jnp.arange(2))
        model = instance if build is None else build(features.shape[1], rngs=nnx.Rngs(start))
        trained = core.train_network(
            batches, model, features, target, weight, validation=fold == member % _FOLDS,
            optimizer=optimizer, steps=steps, batch_size=batch_size,
        )  # fmt: skip
        return layers_of(trained.model) if isinstance(build, Shape) else trained.model, trained.loss

    return jax.vmap(one)(draw_keys(as_key(words), members), members, targets)
