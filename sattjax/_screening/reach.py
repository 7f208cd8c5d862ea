"""Whether the comparison rows show the drift at the scores that the treated have."""

import numpy as np

from .._data.study import Study

#: The comparison rows reach as far as this quantile of those past the cutoff, so that a stray
#: one does not count.
_REACH = 0.99
#: Warn if more than this share of the treated lie further out...
_BEYOND = 0.1
#: ...and more than chance would leave there: this many comparison rows' worth, up to a quarter.
_CHANCE = 7


def reach_notes(study: Study) -> list[str]:
    """A note on treated rows that lie further past the cutoff than the comparison rows do."""
    if study.comparison is None:
        return []
    past = study.margin[study.comparison & (study.margin >= 0)]
    treated, weight = study.margin[study.treated], study.weight[study.treated]
    reach = np.quantile(past, _REACH, method="lower") if len(past) else 0.0
    share = np.average(treated > reach, weights=weight)
    if share <= max(_BEYOND, min(_CHANCE / max(len(past), 1), 0.25)):
        return []
    return [
        f"The comparison rows do not reach as far past the cutoff as the treated do: hardly any "
        f"lie more than {reach:.3g} past it, where {share:.0%} of the treated lie. For those rows "
        "the drift is extrapolated, not seen. Add comparison rows with such scores, or report "
        "the effect on the treated nearer the cutoff, from effect_by_score(cumulative=True)."
    ]
