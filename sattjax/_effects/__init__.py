"""Algorithm 2: individual effects."""
