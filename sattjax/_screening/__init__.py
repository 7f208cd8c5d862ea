"""What a fit checks for itself: whether the data can support it, and what to warn of."""
