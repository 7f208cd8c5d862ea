"""Trained networks, ready to predict."""

import dataclasses
from typing import Any

import jax
import numpy as np

from .._runtime import compiling


@dataclasses.dataclass(frozen=True)
class Networks:
    """The weights of several ``core.MLP``, stacked on the first axis.

    Plain arrays can be saved without flax, and predicting from them in float64 gives
    a row the same value alone as in any frame.
    """

    kernels: list[np.ndarray]
    biases: list[np.ndarray]

    def __post_init__(self) -> None:
        members, size = self.kernels[0].shape[:2]
        for kernel, bias in zip(self.kernels, self.biases, strict=True):
            if kernel.shape[:2] != (members, size) or bias.shape != (members, *kernel.shape[2:]):
                raise ValueError("the network's layers do not fit together")
            (size,) = bias.shape[1:]
        if size != 1:
            raise ValueError("the network does not end in one output")

    def predict(self, features: np.ndarray) -> np.ndarray:
        """One row of predictions for each network."""
        predictions = []
        for member in range(len(self.kernels[0])):
            values = features @ self.kernels[0][member] + self.biases[0][member]
            for kernel, bias in zip(self.kernels[1:], self.biases[1:], strict=True):
                silu = values / (1 + np.exp(np.minimum(-values, 700)))
                values = silu @ kernel[member] + bias[member]
            predictions.append(values[:, 0])
        return np.stack(predictions)


def layers_of(network: Any) -> tuple[list[Any], list[Any]]:
    """The kernels and the biases of a ``core.MLP``."""
    layers = [*network.hidden, network.output]
    return [layer.kernel.get_value() for layer in layers], [
        layer.bias.get_value() for layer in layers
    ]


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
        """Earlier releases pickled the fields, and had no program among them."""
        self.__dict__.update(vars(Modules(state["stacked"])))

    def predict(self, features: np.ndarray) -> np.ndarray:
        """One row of predictions for each copy."""
        padded = compiling.pad(features.astype(np.float32), compiling.size_class(len(features)))
        return np.asarray(self._program(self.stacked, padded), np.float64)[:, : len(features)]


def _predict(stacked: Any, features: jax.Array) -> jax.Array:
    return jax.vmap(lambda model: model(features).reshape(-1))(stacked)
