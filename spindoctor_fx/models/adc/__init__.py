"""Quantities derived from signals and measures, in plain NumPy."""
