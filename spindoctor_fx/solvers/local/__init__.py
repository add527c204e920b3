"""Reduction of large problems to a local basis, on which every integrator works."""
