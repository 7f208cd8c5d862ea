"""Read a data file as people really save it."""

from .formats import read_table

__all__ = ["read_table"]
