"""These modules handle the process and the machine, and most load neither MPI nor PETSc."""
