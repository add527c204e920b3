"""Error estimation and adaptive refinement for imported meshes."""
