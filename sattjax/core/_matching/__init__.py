"""Differencing and matching in JAX, with the weights that they give each outcome."""
