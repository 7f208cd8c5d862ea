"""Effects on all the treated, where a score and a cutoff decided treatment.

>>> import sattjax as sj
>>> fit = sj.fit(sj.simulate(3000), "y", "q", ["x1", "x2", "x3", "x4"])
>>> fit.n_obs
3000
"""

import importlib
from typing import TYPE_CHECKING, Any

from ._errors import DataError, DataWarning, ModelWarning, OverlapWarning

if TYPE_CHECKING:
    pass
    from ._api import fit, load, plot_data, simulate
    from ._diagnostics.figures import Diagnostics
    from ._display.summary import Summary
    from ._estimation.contrasts import Contrast
    from ._estimation.cutoffs import CutoffMove
    from ._reading import read_table
    from ._results.bootstrap import Bootstrap
    from ._results.checks import Checks
    from ._results.cutoff_choice import CutoffChoice
    from ._results.effect_model import EffectModel
    from ._results.fit import Fit
    from ._results.fits import Fits
    from ._results.validation import Validation

__version__ = "0.5.0"

# Names load on first use, so that `sattjax --help` does not wait for JAX.
_HOMES = {
    "Bootstrap": "._results.bootstrap",
    "Checks": "._results.checks",
    "Contrast": "._estimation.contrasts",
    "CutoffChoice": "._results.cutoff_choice",
    "CutoffMove": "._estimation.cutoffs",
    "Diagnostics": "._diagnostics.figures",
    "EffectModel": "._results.effect_model",
    "Fit": "._results.fit",
    "Fits": "._results.fits",
    "Summary": "._display.summary",
    "Validation": "._results.validation",
    "fit": "._api",
    "load": "._api",
    "plot_data": "._api",
    "read_table": "._reading",
    "simulate": "._api",
}

__all__ = [
    "Bootstrap",
    "Checks",
    "Contrast",
    "CutoffChoice",
    "CutoffMove",
    "DataError",
    "DataWarning",
    "Diagnostics",
    "EffectModel",
    "Fit",
    "Fits",
    "ModelWarning",
    "OverlapWarning",
    "Summary",
    "Validation",
    "core",
    "fit",
    "load",
    "plot_data",
    "read_table",
    "simulate",
]


def __dir__() -> list[str]:
    return [*__all__, "__version__"]


if not TYPE_CHECKING:

    def __getattr__(name: str) -> Any:
        if name == "core":
            return importlib.import_module(".core", __name__)
        if name not in _HOMES:
            raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
        return getattr(importlib.import_module(_HOMES[name], __name__), name)
