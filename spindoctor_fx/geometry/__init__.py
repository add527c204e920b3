"""Descriptions of shapes, and how each becomes a tagged mesh."""
