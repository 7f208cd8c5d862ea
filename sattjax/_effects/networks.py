"""Trained networks: the default one as plain arrays, and the user's own as flax modules."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime import compiling
from .learner import Function, require_finite


@dataclasses.dataclass(frozen=True)
class Networks:
    """The weights of several ``core.MLP``, stacked on the first axis.

    Plain arrays can be saved without flax, and predicting from them in float64 gives
    a row the same value alone as in any frame.
    """

    kernels: list[np.ndarray]
    biases: list[np.ndarray]
    #: The inputs that hold codes, and the embedding of each, as (networks, levels, size). The
    #: first layer takes the embeddings, and then the other inputs.
    coded: list[int] = dataclasses.field(default_factory=list)
    embeddings: list[np.ndarray] = dataclasses.field(default_factory=list)

    def __post_init__(self) -> None:
        members, size = self.kernels[0].shape[:2]
        for kernel, bias in zip(self.kernels, self.biases, strict=True):
            if kernel.shape[:2] != (members, size) or bias.shape != (members, *kernel.shape[2:]):
                raise ValueError("the network's layers do not fit together")
            (size,) = bias.shape[1:]
        if size != 1:
            raise ValueError("the network does not end in one output")
        if [len(table) for table in self.embeddings] != [members] * len(self.coded):
            raise ValueError("the network's embeddings do not fit its inputs")

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Open an earlier release's pickle, which has no embeddings."""
        self.__dict__.update({"coded": [], "embeddings": [], **state})

    @property
    def levels(self) -> dict[int, int]:
        """The inputs that hold codes, each with its number of levels."""
        return {j: table.shape[1] for j, table in zip(self.coded, self.embeddings, strict=True)}

    def predict(self, features: np.ndarray) -> np.ndarray:
        """One row of predictions for each network."""
        codes, numbers = features[:, self.coded].astype(int).T, np.delete(features, self.coded, 1)
        predictions = []
        for member in range(len(self.kernels[0])):
            embedded = [table[member, at] for table, at in zip(self.embeddings, codes, strict=True)]
            values = np.hstack([*embedded, numbers]) if embedded else features
            values = values @ self.kernels[0][member] + self.biases[0][member]
            for kernel, bias in zip(self.kernels[1:], self.biases[1:], strict=True):
                silu = values / (1 + np.exp(np.minimum(-values, 700)))
                values = silu @ kernel[member] + bias[member]
            predictions.append(values[:, 0])
        return np.stack(predictions)

    def modules(self) -> tuple[Any, ...]:
        """Each network as a flax module."""
        return _unstacked(self._stacked())

    def function(self) -> Function:
        """The networks' mean prediction, in JAX."""
        return _mean_function(self._stacked())

    def _stacked(self) -> Any:
        from flax import nnx

        _, n_first, width = self.kernels[0].shape
        n_features = n_first - sum(table.shape[2] - 1 for table in self.embeddings)
        shape = Shape(width, len(self.kernels) - 1, tuple(self.levels.items()))
        network = nnx.eval_shape(lambda: shape(n_features, nnx.Rngs(0)))
        weights = self.kernels, self.biases, self.embeddings
        for variables, arrays in zip(_variables(network), weights, strict=True):
            for variable, values in zip(variables, arrays, strict=True):
                variable.set_value(values)
        return network


@dataclasses.dataclass(frozen=True)
class Shape:
    """Builds the default network."""

    width: int
    depth: int
    #: Each input that holds codes, with its number of levels.
    levels: tuple[tuple[int, int], ...] = ()

    def __call__(self, n_features: int, rngs: Any) -> Any:
        from ..core._network import MLP, EmbeddingMLP

        sizes = {"width": self.width, "depth": self.depth, "rngs": rngs}
        if self.levels:
            return EmbeddingMLP(n_features, dict(self.levels), **sizes)
        return MLP(n_features, **sizes)


def layers_of(network: Any) -> tuple[list[Any], ...]:
    """The kernels, the biases and the embeddings of a default network."""
    return tuple([variable.get_value() for variable in part] for part in _variables(network))


def _variables(network: Any) -> tuple[list[Any], ...]:
    layers, tables = [*network.hidden, network.output], getattr(network, "embeddings", ())
    return (
        [layer.kernel for layer in layers],
        [layer.bias for layer in layers],
        [table.embedding for table in tables],
    )


@dataclasses.dataclass(frozen=True)
class Modules:
    """Trained copies of the user's flax module, with parameters stacked on the first axis."""

    stacked: Any
    #: The user's code may have changed since another model's was traced.
    _program: compiling.Program[jax.Array] = dataclasses.field(
        default_factory=lambda: compiling.Program(_predict), repr=False, compare=False
    )

    def __reduce__(self) -> tuple[Any, ...]:
        return Modules, (self.stacked,)

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Open an earlier release's pickle, which holds the fields and no program."""
        self.__dict__.update(vars(Modules(state["stacked"])))

    def predict(self, features: np.ndarray) -> np.ndarray:
        """One row of predictions for each copy."""
        padded = compiling.pad(features.astype(np.float32), compiling.size_class(len(features)))
        found = np.asarray(self._program(self.stacked, padded), np.float64)[:, : len(features)]
        return require_finite(found, type(self.stacked).__name__)

    def modules(self) -> tuple[Any, ...]:
        """Each copy as a flax module."""
        return _unstacked(self.stacked)

    def function(self) -> Function:
        """The copies' mean prediction, in JAX. They see float32, as they did in training."""
        apply, params = _mean_function(self.stacked)
        return lambda params, features: apply(params, features.astype(jnp.float32)), params


def _predict(stacked: Any, features: jax.Array) -> jax.Array:
    return jax.vmap(lambda model: model(features).reshape(-1))(stacked)


def _for_the_user(leaf: Any) -> jax.Array:
    """A copy of an array, in the caller's precision and tied to none of our devices."""
    if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
        words = np.asarray(jax.random.key_data(leaf))
        return jax.random.wrap_key_data(jnp.array(words), impl=jax.random.key_impl(leaf))
    return jnp.array(np.asarray(leaf))


def _unstacked(stacked: Any) -> tuple[Any, ...]:
    leaves, structure = jax.tree.flatten(jax.tree.map(_for_the_user, stacked))
    return tuple(jax.tree.unflatten(structure, member) for member in zip(*leaves, strict=True))


def _mean_function(stacked: Any) -> Function:
    from flax import nnx

    parts: tuple[Any, ...] = nnx.split(jax.tree.map(_for_the_user, stacked), nnx.Param, ...)
    graph, params, rest = parts

    def apply(params: Any, features: jax.Array) -> jax.Array:
        return _predict(nnx.merge(graph, params, rest, copy=True), features).mean(axis=0)

    return apply, params
