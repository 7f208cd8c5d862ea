"""Read a data file as people really save it.

``formats`` tells the format and picks the reader: ``delimited`` for text, ``workbooks`` for Excel,
and ``binary`` for the rest. Text goes through these steps:

1. ``text`` unpacks it, decodes it and cuts it into blocks of whole rows.
2. ``layout`` finds the header among the first rows.
3. ``delimited`` has Arrow split each block into columns.
4. ``layout`` leaves out blank rows and the footer.
5. ``numbers`` and ``columns`` turn each column into numbers, truth values or labels, by what
   ``cells`` says of each cell.

A sheet goes through steps 2, 4 and 5.
"""

from .formats import read_table

__all__ = ["read_table"]
