"""The paper's packings of spheres and cylinders."""
