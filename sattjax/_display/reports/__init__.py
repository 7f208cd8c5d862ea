"""What each summary says. ``summary.py`` lays it out."""
