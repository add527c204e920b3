"""Case files and output files."""
