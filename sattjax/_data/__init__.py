"""From a frame to a study: validated arrays, and what each row is used for."""
