"""Finite-element spaces, forms and assembly. No other package uses UFL or DOLFINx."""

from mpi4py import MPI  # noqa: F401  # MPI must be loaded before DOLFINx.
