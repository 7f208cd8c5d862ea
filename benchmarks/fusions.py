"""How many kernels the core compiles to on a CPU. It fails if a count has risen past its limit.

    python benchmarks/fusions.py

The counts are exact, and free of noise. The limits are for jax 0.10; other versions only report.
"""

import argparse
import functools
import time
from collections.abc import Iterator

import jax

from sattjax import core

from common import describe_machine, show

ROWS, KEY = 3000, jax.random.key(0)
#: Each call, and the most fusions that it may have.
CALLS = {
    "adaptive interval": (functools.partial(core.robust_att, method="adaptive"), 520),
    "adaptive": (functools.partial(core.estimate_att, KEY, method="adaptive"), 520),
    "matching": (functools.partial(core.estimate_att, KEY, method="matching"), 400),
    "smooth": (functools.partial(core.estimate_att, KEY, method="smooth"), 250),
}


def counts(risen: list[str]) -> Iterator[list[object]]:
    """A row for each call. Those over their limits are added to ``risen``."""
    data = core.simulate(KEY, ROWS)
    for name, (call, limit) in CALLS.items():
        start = time.process_time()
        compiled = jax.jit(call).lower(data.y, data.x, data.z, data.q).compile()
        seconds, fusions = time.process_time() - start, compiled.as_text().count(" fusion(")
        if fusions > limit and jax.__version__.startswith("0.10."):
            risen.append(name)
        yield [name, fusions, limit, f"{seconds:.1f}"]


if __name__ == "__main__":
    argparse.ArgumentParser(description=__doc__).parse_args()
    jax.config.update("jax_platforms", "cpu")
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_enable_compilation_cache", False)
    describe_machine()
    over: list[str] = []
    header = ["call", "fusions", "limit", "CPU seconds"]
    show(f"Compiling for {ROWS:,} rows, in float64", header, counts(over))
    if over:
        raise SystemExit(f"More fusions than allowed: {', '.join(over)}")
