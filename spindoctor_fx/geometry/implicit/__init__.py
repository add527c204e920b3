"""Mesh labelled space, given as voxels or as implicit solids, with conforming tetrahedra."""
