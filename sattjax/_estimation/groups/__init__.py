"""The effect within groups of rows: by a column, and by distance from the cutoff."""
