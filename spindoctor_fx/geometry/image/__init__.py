"""Segmented images in 2D and 3D: their files, their regions, and the mesh of a cross-section."""
