"""The methods by name. Each is a subclass of ``ArmFit``, in ``method.py``."""

from .anchored import AnchoredFit
from .drifting import AdaptiveFit, RobustFit
from .matching import MatchingFit
from .method import Method
from .regressions import ConstantFit, SmoothFit

METHODS: dict[str, Method] = {
    method.name: method
    for method in (MatchingFit, SmoothFit, ConstantFit, RobustFit, AdaptiveFit, AnchoredFit)
}
