"""Several outcomes of one design."""
