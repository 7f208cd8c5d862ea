"""What the processes of one job tell each other."""

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from . import backend, compiling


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
