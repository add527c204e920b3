"""This package checks, measures, refines and stores tagged simplex meshes as plain arrays."""
