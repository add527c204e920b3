"""Gradient sequences and measurements, in plain NumPy."""
