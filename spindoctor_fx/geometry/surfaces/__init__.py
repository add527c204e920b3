"""Closed surfaces: reading them, checking them, and filling them with tetrahedra."""
