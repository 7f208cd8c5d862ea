"""Algorithm 1: differencing and matching."""
