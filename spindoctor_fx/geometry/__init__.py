"""This package describes shapes, and turns each into a tagged mesh."""
