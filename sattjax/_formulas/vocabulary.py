"""Everything that a formula may call without being trusted."""

from typing import Any

import numpy as np


def _words(text: str) -> frozenset[str]:
    return frozenset(text.split())


CONTRASTS = _words("""
    Treatment Sum Helmert Diff Poly contr.treatment contr.sum contr.helmert contr.diff contr.poly
    contr.SAS
""")
#: Transforms that give several columns, and all those that learn from the rows of the fit.
BASES = frozenset({"poly", "bs", "cr", "cs", "cc"})
LEARNING = BASES | {"center", "scale", "standardize"}
_NUMPY = """
    log log2 log10 log1p exp expm1 sqrt square abs sign sin cos tanh arcsinh floor ceil minimum
    maximum clip where power
"""
FUNCTIONS = (
    CONTRASTS
    | LEARNING
    | {"I", "C", "abs", "log", "log2", "log10", "exp", "exp2", "exp10"}
    | {f"np.{name}" for name in _NUMPY.split()}
)
#: Summaries of a column, as methods or from NumPy. They too are learnt once.
SUMMARIES = _words("""
    mean median std var min max sum quantile percentile nanmean nanmedian nanstd nanvar nanmin
    nanmax nanquantile nanpercentile
""")
KEYWORDS = _words("""
    df degree raw knots include_intercept lower_bound upper_bound extrapolation constraints center
    scale rescale ddof levels contrasts spans_intercept base reference reverse backward scores
    a_min a_max min max q
""")
CONSTANTS = {"np.pi": np.pi, "np.e": np.e, "np.inf": np.inf, "np.nan": np.nan}
#: Names that are not columns unless they stand in backticks.
RESERVED = frozenset({"np", "contr", "float", "int", "str", "bool"})


def no_such_function(name: str) -> str:
    """What to write instead."""
    if callable(getattr(np, name, None)):
        return f"there is no function {name}. Write np.{name}"
    return (
        f"there is no function {name}. A formula sees NumPy as np, pandas' methods and formulaic's "
        "transforms, but not your own functions: store the result as a column first"
    )


def namespace() -> dict[str, Any]:
    """The functions by name. formulaic's own ``exp10`` is a tenth power."""
    from formulaic.transforms import TRANSFORMS

    return {**TRANSFORMS, "abs": abs, "exp10": lambda x: np.power(10.0, x)}
