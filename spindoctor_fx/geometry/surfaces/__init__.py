"""This package reads closed surfaces, checks them, and fills them with tetrahedra."""
