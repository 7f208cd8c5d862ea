"""Draws of the error that drift adds, for the bootstraps of the robust method."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri

from .._kernels.arrays import Array, namespace
from .._kernels.indexing import count, positions
from .._kernels.linalg import dot
from .._kernels.words import random_words
from .drift import square_root
from .mixture import Mixture


class DriftDraws(NamedTuple):
    """The distribution of that error in one estimate, in the form that is drawn from."""

    #: For each tau: the probability up to it, the estimate's shift, and its loading on each of
    #: the normal shocks. An outcome and its take-up share the shocks.
    cumulative: Array
    shift: Array
    loadings: Array

    @classmethod
    def of(cls, mixture: Mixture, multiple: Array | float, outcome: int = 0) -> "DriftDraws":
        """For one of the mixture's outcomes, with ``multiple`` times the drift past the cutoff."""
        cumulative = namespace(mixture.weight).cumsum(mixture.weight)
        loadings = square_root(mixture.covariance(multiple))[:, outcome]
        return cls(cumulative, mixture.shift[:, outcome], loadings)

    def draw(self, key: Array, stream: Array | int = 0) -> tuple[Array, Array]:
        """The index of a tau from its posterior, and an error at that tau without its shift.

        Each ``stream`` is independent of the others, and of the rows that the key draws.
        """
        # Resamples and signs use positions from zero up, so these come from the far end.
        words, _ = random_words(key, ~(positions(3) + 3 * stream))
        uniform = ((words >> 9).astype(self.shift.dtype) + 0.5) / 2**23
        index = jnp.minimum(count(self.cumulative < uniform[0]), np.int32(len(self.shift) - 1))
        loadings = self.loadings[index]
        return index, dot(loadings, ndtri(uniform[1 : 1 + len(loadings)]))
