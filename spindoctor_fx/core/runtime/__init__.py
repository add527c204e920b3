"""The process and the machine under it. Importing these modules does not load MPI or PETSc."""
