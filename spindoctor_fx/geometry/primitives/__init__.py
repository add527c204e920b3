"""Spheres, ellipsoids, cylinders and boxes that lie anywhere."""
