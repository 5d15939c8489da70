"""Prints the tables of the manual: `python -m benchmarks --help`."""
