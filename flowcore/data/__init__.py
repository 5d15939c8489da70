"""Traces, lazy datasets, the partitions that cover them, and their header tables."""
