"""Finite elements: the only place with UFL and DOLFINx."""

from mpi4py import MPI  # noqa: F401  # MPI must be loaded before DOLFINx.
