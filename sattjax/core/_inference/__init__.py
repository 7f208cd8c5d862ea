"""From outcome weights to standard errors and intervals."""
