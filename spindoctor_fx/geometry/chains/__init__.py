"""Tissue made of chains of overlapping spheres, as the generator CATERPillar writes it."""
