"""Individual effects: Algorithm 2, its learners and its intervals."""
