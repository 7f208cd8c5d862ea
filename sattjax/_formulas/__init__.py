"""Formulas: read once into syntax trees, which are then checked and interpreted.

formulaic expands the terms and encodes the categories. It is never given text to evaluate.
"""
