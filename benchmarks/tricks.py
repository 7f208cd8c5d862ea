"""What each speed trick is worth: the time with it switched off, over the time with it on.

    python benchmarks/tricks.py [--data turkey probation paper]

Each trick is switched off alone, and takes turns with the unchanged code so that a drifting
machine slows both alike. The real files are read from the folder SATTJAX_DATA names.
`paper` is a million simulated rows, at which some tricks first pay.
"""

import argparse
import contextlib
import os
import statistics
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any
from unittest.mock import patch

import jax
import jax.numpy as jnp
import numpy as np
from speed import load

import sattjax as sj
from sattjax._estimation import bootstrap, splits
from sattjax._runtime import compiling, devices
from sattjax.core._kernels import linalg, sorting
from sattjax.core._kernels.arrays import Ties
from sattjax.core._tuned import draw

from common import describe_machine, show

ROUNDS = 7
#: For each trick of the pairs bootstrap: what to replace, and with what, to switch it off.
DRAW_TRICKS = {
    "bucket sort": (
        sorting,
        "bucket_sort",
        lambda keys, _, present, filler: jax.lax.sort(jnp.where(present, keys, filler)),
    ),
    "Cholesky before eigenvectors": (
        linalg,
        "_invert",
        linalg._shortest_inverse,
    ),
    "looking for ties first": (splits, "_ties", lambda *_: Ties.ANY),
    "ties with the same x": (draw, "_same_x", lambda *_: jnp.bool_(False)),
    "narrow Gram matrices elementwise": (draw, "_MOST_COLUMNS", 0),
    "score moments in blocks": (draw, "_BLOCK", 1 << 30),
    "barriers against recomputing": (jax.lax, "optimization_barrier", lambda values: values),
}
KEPT_SPLITS = (splits, "KEPT_BYTES", 0)


def switched_off(trick: tuple[Any, ...] | None) -> Any:
    """A scope without this trick."""
    return patch.object(*trick) if trick else contextlib.nullcontext()


def compiled_draws(fit: sj.Fit, trick: tuple[Any, ...] | None) -> Callable[[], Any]:
    """A batch of draws on one thread, compiled afresh without the trick."""
    with switched_off(trick):
        jax.clear_caches()
        work = bootstrap._work(fit._analysis, bootstrap.Job("pairs", 1, 0, "float64"))
        count = np.int32(1 + 300_000 // fit._analysis.study.n)
        arguments = (work.data, np.zeros(2, np.uint32), np.zeros(1, np.int32), count)
        program = compiling.Program(devices.draw_batches.function)
        compiled = program.compile(*arguments, draw=work.draw, lanes=1, mesh=None)
    return compiling.scope()(lambda: np.asarray(compiled(*arguments)))


def ratio(without: Callable[[], Any], base: Callable[[], Any]) -> str:
    """The median ratio of their times, once they are known to agree."""
    np.testing.assert_allclose(without(), base(), atol=1e-9)
    return f"{statistics.median(seconds(without) / seconds(base) for _ in range(ROUNDS)):.2f}"


def seconds(run: Callable[[], Any]) -> float:
    """The time of one call."""
    start = time.perf_counter()
    run()
    return time.perf_counter() - start


def ratios(source: str) -> Iterator[list[str]]:
    """A row for each trick, on one data set."""
    data, covariates, of_score = load(source, 10**6, 4)
    group = data[covariates[0]] > data[covariates[0]].median()

    def fit(trick: tuple[Any, ...] | None = None) -> sj.Fit:
        with switched_off(trick):
            return sj.fit(data, "y", "q", covariates, score_covariates=of_score)

    def groups(result: sj.Fit, trick: tuple[Any, ...] | None = None) -> Any:
        with switched_off(trick):
            return result.effect_by(group)["estimate"]

    usual, unkept = fit(), fit(KEPT_SPLITS)
    base = compiled_draws(usual, None)
    for name, trick in DRAW_TRICKS.items():
        yield [source, "pairs draw", name, ratio(compiled_draws(usual, trick), base)]
    kept = ratio(lambda: groups(unkept, KEPT_SPLITS), lambda: groups(usual))
    yield [source, "effect_by", "kept splits", kept]


def main() -> None:
    """Print the table."""
    names = ["turkey", "probation"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--data", nargs="+", default=names, choices=[*names, "paper"])
    options = parser.parse_args()
    # The disk cache would hand back the code that was compiled with the trick.
    os.environ["SATTJAX_CACHE"] = "off"
    warnings.simplefilter("ignore")
    describe_machine()
    rows = (row for source in options.data for row in ratios(source))
    show("Time without a trick, over time with it", ["data", "job", "trick", "ratio"], rows)


if __name__ == "__main__":
    main()
