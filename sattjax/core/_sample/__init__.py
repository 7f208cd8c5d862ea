"""Prepared rows, their score regression and their folds."""
