"""This package holds the validated input of a run, and the warnings about it."""
