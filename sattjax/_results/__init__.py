"""The public result classes. Each method hands off to the front or to an edge."""
