"""Concentric layers without a mesh."""
