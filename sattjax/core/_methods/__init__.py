"""The methods, one file and one entry each."""
