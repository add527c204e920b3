"""This package places and meshes the paper's packings of spheres and cylinders."""
