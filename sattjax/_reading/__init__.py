"""Read a data file as people really save it.

``formats`` tells the format and picks the reader: ``stored`` for files that store their columns'
types, ``workbook`` for Excel, and ``delimited`` for text. Text goes through these steps:

1. ``files`` and ``text`` unpack it, decode it and cut it into blocks of whole rows.
2. ``layout`` finds the header among the first rows.
3. ``parser`` has Arrow split each block into columns.
4. ``table`` leaves out blank rows and the footer.
5. ``values`` turns each column into numbers, truth values or labels.

A sheet goes through steps 2, 4 and 5.
"""

from .formats import read_table

__all__ = ["read_table"]
