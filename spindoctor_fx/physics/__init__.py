"""This package describes the tissue and the acquisition."""
