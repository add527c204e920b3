"""The validated input of a run, and the warnings about it."""
