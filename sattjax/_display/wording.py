"""The sentences that differ with what a method assumes of its outcome model."""

from typing import NamedTuple

from .._data.settings import Settings

RECOMMENDATION = "For the estimate to report, fit with method='anchored'."


class Wording(NamedTuple):
    """What summaries say of one kind of method."""

    #: Which method to report, under one outcome's summary and under that of several.
    advice: str
    advice_on_outcomes: str
    #: What follows a weak sign of drift, and a clear one.
    weak_drift: str
    clear_drift: str
    #: What the wild and the pairs bootstrap count.
    wild: str
    pairs: str


_EXACT_DRAWS = (
    "This bootstrap takes the model as right. With method='anchored' it allows for drift too."
)
_DRAWS = "These draws count the drift as well as the sampling error, as the fit's interval does."

_CONVENTIONAL = Wording(
    advice=(
        "The first row holds only if the model is exactly right, and the robust row allows for "
        f"drift. {RECOMMENDATION}"
    ),
    advice_on_outcomes=(
        "The robust rows allow for drift, and the others hold only if the model is exactly "
        f"right. {RECOMMENDATION}"
    ),
    weak_drift=", too weak for a warning",
    clear_drift=": the conventional model is contradicted",
    wild=_EXACT_DRAWS,
    pairs=_EXACT_DRAWS,
)
_WITH_DRIFT = Wording(
    advice=RECOMMENDATION,
    advice_on_outcomes="",
    weak_drift=", and allowed for",
    clear_drift=", and allowed for",
    wild=_DRAWS,
    pairs=(
        f"{_DRAWS} Each takes the drift's size (tau) from the whole sample's posterior, since a "
        "resample would mistake its repeated rows for drift."
    ),
)
_BY_KIND = {"conventional": _CONVENTIONAL, "anchored": _WITH_DRIFT._replace(advice="")}


def wording(settings: Settings) -> Wording:
    """The sentences for a fit's method."""
    return _BY_KIND.get(settings.method_type.kind, _WITH_DRIFT)
