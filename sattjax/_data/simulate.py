"""Simulated data frames with known effects."""

import numpy as np
import pandas as pd

from .. import _limits
from .._checks import check_choice, check_count, check_seed
from .._runtime import memory
from ..core._designs import DESIGNS, assemble, comparison_rows


def simulate(n: int, design: str = "paper", seed: int = 0) -> pd.DataFrame:
    """Draw a data set in which the rows with ``q >= 0`` are treated.

    Args:
        n: The number of rows.
        design: "paper", "paper_cate", "constant", "few_treated", "many_treated",
            "nonlinear", "weak_overlap", "curved" or "comparison"; docs/validation.md defines
            them. The last has a column ``comparison``, of rows that the rule does not apply to.
        seed: The same seed gives the same frame.

    Returns:
        The columns y, q, x1 to x4, and each row's true ``effect``. ``attrs`` holds the
        population's ``att`` and the design's ``covariates`` and ``score_covariates``.

    >>> frame = simulate(500)
    >>> list(frame.columns), frame.attrs["covariates"]
    (['y', 'q', 'x1', 'x2', 'x3', 'x4', 'effect'], ['x1', 'x2', 'x3'])
    """
    n = check_count("n", n, 1, _limits.ROWS)
    check_choice("design", design, DESIGNS)
    memory.require(160 * n, f"Simulating {n:,} rows")
    generator = np.random.default_rng(check_seed(seed))
    data = assemble(design, generator.standard_normal((6, n)).T, generator.random(n))
    names = ["x1", "x2", "x3", "x4"]
    columns = {"y": data.y, "q": data.q, **dict(zip(names, data.z.T, strict=True))}
    frame = pd.DataFrame({**columns, "effect": data.effect})
    if design == "comparison":
        frame["comparison"] = comparison_rows(n, np)
    frame.attrs = {
        "att": float(data.att),
        "covariates": names[: data.x.shape[1]],
        "score_covariates": names,
    }
    return frame
