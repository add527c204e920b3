"""Validation, units, MPI, storage and text files, which all other packages build on."""
