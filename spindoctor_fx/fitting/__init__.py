"""Reduced models over ranges of parameters, and fits to data. None of it needs a solver library."""
