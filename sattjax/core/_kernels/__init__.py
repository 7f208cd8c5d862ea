"""Fast primitives, for JAX arrays and NumPy ones. Nothing here knows any statistics."""
