"""Replace the linear score model with a flax network, and reuse the core's other steps.

    python examples/nonlinear_score.py

The score here has a bend in Z. A line leaves that bend in the residual, so matched rows
differ in the true confounder and the estimate is biased. The true effect is 1.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from flax import nnx

from sattjax import core


class Data(NamedTuple):
    """One sample."""

    y: jax.Array
    x: jax.Array
    z: jax.Array
    q: jax.Array


def simulate(key: jax.Array, n: int) -> Data:
    """A sample whose score is nonlinear in z."""
    first, second, third = jax.random.split(key, 3)
    z, eta = jax.random.normal(first, (n, 3)), jax.random.uniform(second, (n,), minval=-1)
    q = 2 * jnp.abs(z[:, 1]) + z[:, 1] + 0.3 * z[:, 2] - 2 + eta
    y = (q >= 0) + z[:, 0] + 2 * eta + 0.5 * jax.random.normal(third, (n,))
    return Data(y, z[:, :1], z, q)


def match_on(data: Data, residual: jax.Array, features: jax.Array) -> tuple[jax.Array, jax.Array]:
    """Steps 2 and 3 and the standard error, for a score model that is linear in ``features``."""
    treated = data.q >= 0

    def estimate(y: jax.Array) -> jax.Array:
        beta = core.difference_regression(y, data.x, residual, ~treated)
        return core.match_residuals(y - data.x @ beta, residual, treated).estimate

    # The estimate is linear in y, so its gradient holds the weight of each outcome.
    value, outcome_weight = jax.value_and_grad(estimate)(data.y)
    influence = core.influence_values(outcome_weight, data.y, data.x, features, residual, treated)
    return value, core.standard_error(influence)


@jax.jit
def compare(key: jax.Array) -> dict[str, tuple[jax.Array, jax.Array]]:
    """Both estimates on one sample."""
    sample_key, start_key, training_key = jax.random.split(key, 3)
    data = simulate(sample_key, 40_000)
    network = core.MLP(3, rngs=nnx.Rngs(start_key))
    network = core.train_network(training_key, network, data.z, data.q, steps=4000).model
    # Refitting the last layer makes the residual orthogonal to the features, as step 1 does.
    features = network.embed(data.z)
    return {
        "linear": match_on(data, core.score_regression(data.z, data.q).residual, data.z),
        "network": match_on(data, core.score_regression(features, data.q).residual, features),
    }


if __name__ == "__main__":
    with jax.enable_x64(True):
        for name, (value, error) in compare(jax.random.key(0)).items():
            print(f"{name:>8} score model: {value:.3f} (standard error {error:.3f})")
