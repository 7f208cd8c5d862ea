"""A program is never served another's code, and the same program is not compiled twice."""

import collections
import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import nnx

from sattjax._effects import training
from sattjax._runtime import compiling
from sattjax.core._kernels import indexing

ONES = np.ones(3)


def run(function, *args):
    return compiling.to_numpy(compiling.Program(function)(*args))


@pytest.fixture
def compiled(monkeypatch):
    """The programs that are compiled or loaded from here on."""
    keys, fetch = [], compiling.cache.fetch
    monkeypatch.setattr(compiling.cache, "fetch", lambda *a: keys.append(a[0]) or fetch(*a))
    return keys


def test_programs_that_differ_in_one_element_of_a_large_constant():
    def total(last):
        constant = np.append(np.arange(50_000.0), last)
        return run(lambda i: jnp.asarray(constant)[i], np.int32(50_000))

    assert [total(1.0), total(1 + 2**-52)] == [1.0, 1 + 2**-52]


def test_programs_that_differ_in_the_argument_that_they_use():
    assert run(lambda a, b: -a, ONES, 2 * ONES)[0] == -1
    assert run(lambda a, b: -b, ONES, 2 * ONES)[0] == -2


def test_programs_that_differ_in_their_containers():
    pair = collections.namedtuple("pair", "first second")
    assert run(lambda a: {"up": a, "value": -a}, ONES)["value"][0] == -1
    assert run(lambda a: pair(a, -a), ONES).second[0] == -1


def test_programs_that_differ_in_a_call_back_to_python():
    def through(function):
        like = jax.ShapeDtypeStruct((3,), np.float32)
        return run(lambda a: jax.pure_callback(function, like, a), np.float32(ONES))[0]

    assert [through(np.negative), through(np.square)] == [-1, 1]


def test_a_reloaded_function_of_the_core_is_traced_again(monkeypatch):
    program = compiling.Program(lambda flags: indexing.count(flags))
    assert int(program(ONES > 0)) == 3
    # As IPython's autoreload does it, and as an assignment does.
    monkeypatch.setattr(indexing.count, "__code__", (lambda flags: flags.sum() + 1).__code__)
    assert int(program(ONES > 0)) == 4
    monkeypatch.setattr(indexing, "count", lambda flags: flags.sum() + 2)
    assert int(program(ONES > 0)) == 5


def test_a_program_is_traced_once_for_each_shape():
    traced = []
    program = compiling.Program(lambda a: traced.append(a.shape) or -a)
    for values in (ONES, ONES, np.ones(4), ONES):
        program(values)
    assert traced == [(3,), (4,)]


def test_only_the_programs_used_last_are_kept(monkeypatch):
    """A notebook that kept every edit's code would run out of memory maps, and crash."""
    monkeypatch.setattr(compiling, "_COMPILED", {})
    monkeypatch.setattr(compiling, "_MOST_KEPT", 2)
    traced = []
    program = compiling.Program(lambda a: traced.append(len(a)) or -a)
    first = weakref.ref(program.compile(np.ones(1)).compiled)
    for size in (2, 3, 2, 4, 2, 3):
        assert program(np.ones(size)).tolist() == [-1] * size
    gc.collect()
    assert traced == [1, 2, 3, 4, 3] and first() is None


@pytest.mark.filterwarnings(
    "ignore:.*outside what the treated cover", "ignore::sattjax.ModelWarning"
)
def test_a_redefined_network_gives_its_own_effects(base, data, compiled):
    def define(feature):
        class Net(nnx.Module):
            def __init__(self, n_features, rngs):
                self.slope = nnx.Param(jnp.ones(()))

            def __call__(self, features):
                return self.slope * features[:, feature]

        return Net

    def follows(learner):
        """The covariate in which the learnt effect is linear."""
        effect = base.ite(learner, features=["x1", "x2"], residual=False, steps=1).effect(data)
        return [name for name in ("x1", "x2") if abs(np.corrcoef(effect, data[name])[0, 1]) > 0.999]

    first, second = define(0), define(1)
    assert follows(first) == ["x1"]
    assert follows(second) == ["x2"]
    compiled.clear()
    first.__call__ = second.__call__
    assert follows(first) == ["x2"] and not compiled


def test_another_number_of_features_needs_no_new_program(base, compiled, monkeypatch):
    base.ite(features=["x1", "x2", "x3"])
    compiled.clear()
    monkeypatch.setattr(compiling.Program, "_lower", None)
    base.ite(features=["x1"], residual=False)
    assert not compiled


@pytest.mark.filterwarnings(
    "ignore:.*outside what the treated cover", "ignore::sattjax.ModelWarning"
)
def test_padding_the_features_changes_no_network(base, data, monkeypatch):
    padded = base.ite().effect(data)
    monkeypatch.setattr(training.NetworkLearner, "_is_default", False)
    assert np.std(padded) > 0.1
    np.testing.assert_allclose(base.ite().effect(data), padded, atol=1e-4)
