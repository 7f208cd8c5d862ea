"""Compiling, memory, cores and devices. Nothing here knows any statistics."""
