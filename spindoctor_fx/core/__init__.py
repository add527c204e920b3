"""All other packages build on this one's validation, units, MPI, storage and text files."""
