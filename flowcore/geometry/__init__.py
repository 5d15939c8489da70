"""Trace positions, grids, windows and tapers."""
