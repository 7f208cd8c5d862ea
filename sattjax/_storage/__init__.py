"""The saved format, stated apart from the records that the package computes with."""
