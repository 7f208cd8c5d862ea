"""Algorithm 2: individual effects."""

import sys

from . import learner, training

# Users keep models with their own learners in pickles, and earlier ones name these two modules.
sys.modules[f"{__name__}.regressor"] = learner
sys.modules[f"{__name__}.trained"] = training
