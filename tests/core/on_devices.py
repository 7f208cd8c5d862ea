"""Every public function of the core on four devices. ``test_contract.py`` runs this.

    python on_devices.py [METHOD ...]

All are traced for every method, which is where sharding fails. The named methods are also run.
"""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jax.sharding import NamedSharding, PartitionSpec

from sattjax import core
from sattjax.core._methods import METHODS

from functions import line
from helpers import quick_jit

N, EACH = 120, PartitionSpec("d")
CALLED = set()


class Watched:
    """The core, with a record of the names that were asked for."""

    def __getattr__(self, name):
        CALLED.add(name)
        return getattr(core, name)


api = Watched()


def simulate(key):
    data = api.simulate(key, N)
    return data.y, data.x, data.z, data.q


def study(method):
    """One data set of a Monte-Carlo study, with a bootstrap inside."""

    def one(key):
        rows, keys = simulate(key), api.draw_keys(key, jnp.arange(4))
        out = api.estimate_att(key, *rows, method=method, repeats=2)
        pairs = api.pairs_bootstrap(keys, api.prepare(*rows), method)
        wild = api.wild_bootstrap(keys, out.estimate, out.influence)
        return out.estimate, out.std_error, pairs.estimate, wild.estimate

    return one


def mean(y, x, z, q, treated, weights):
    return weights @ y / weights.sum()


def the_rest(key):
    y, x, z, q = rows = simulate(key)
    groups, residual = np.arange(N) % 12, api.score_regression(z, q).residual
    influence = api.influence_values(y, y, x, z, residual, q > 0)
    part = core.Estimate(100 + y[0], y[1], influence, jnp.int32(0), *[None] * 6)
    return (
        api.difference_regression(y, x, residual, q < 0),
        api.match_residuals(y, residual, q > 0, neighbours=2),
        api.standard_error(influence, groups),
        api.fuzzy_interval(part, part),
        api.robust_att(*rows, clusters=groups, absorb=np.c_[groups % 3, groups % 4]),
        api.bootstrap(api.draw_keys(key, jnp.arange(4)), mean, *rows),
        api.train_network(key, core.MLP(3, rngs=nnx.Rngs(0)), x, y, steps=2).loss,
    )


def check(on_one, *on_four, keys, sharded, run):
    """Each function of the sharded keys gives what the first gives on one device."""
    expected = quick_jit(on_one)(keys) if run else None
    for function in on_four:
        found = quick_jit(function)(sharded) if run else jax.jit(function).eval_shape(sharded)
        if run:
            assert all(np.isfinite(part).any() for part in jax.tree.leaves(expected))
            jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, atol=1e-9), found, expected)


def main(to_run):
    mesh, keys = jax.make_mesh((4,), ("d",)), jax.random.split(jax.random.key(0), 8)
    both = {"keys": keys, "sharded": jax.device_put(keys, NamedSharding(mesh, EACH))}
    rows = jax.tree.map(np.asarray, simulate(keys[0]))
    sample = quick_jit(core.prepare)(*rows)

    def by_hand(function):
        return jax.shard_map(function, mesh=mesh, in_specs=EACH, out_specs=EACH)

    def over_data_sets(one, run):
        in_turn = lambda keys: jax.lax.map(one, keys)  # noqa: E731
        check(in_turn, jax.vmap(one), by_hand(in_turn), **both, run=run)

    def over_draws(draws, run):
        check(draws, draws, by_hand(draws), **both, run=run)

    for name, method in {**dict(zip(METHODS, METHODS, strict=True)), "function": line}.items():
        over_data_sets(study(method), name in to_run)
        over_draws(lambda k, m=method: core.pairs_bootstrap(k, sample, m), name in to_run)
    over_data_sets(the_rest, "rest" in to_run)
    over_draws(lambda k: core.bootstrap(k, mean, *rows, batch_size=1), "rest" in to_run)
    over_draws(lambda k: core.wild_bootstrap(k, 0.0, rows[0], batch_size=1), True)
    functions = {name for name in core.__all__ if name.islower()}
    assert functions == CALLED, functions - CALLED


if __name__ == "__main__":
    jax.config.update("jax_num_cpu_devices", 4)
    jax.config.update("jax_enable_x64", True)
    main(sys.argv[1:])
