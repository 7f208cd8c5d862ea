"""Algorithm 1 again, written for speed: in NumPy for a fit, and compiled for the pairs bootstrap.

Nothing here defines the method. ``tests/core/test_algorithm.py`` holds both equal to the plain
``core/_algorithm.py``.
"""
