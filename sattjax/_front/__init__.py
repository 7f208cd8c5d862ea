"""Frames in, labelled results out: validation, design matrices and calls to the core."""
