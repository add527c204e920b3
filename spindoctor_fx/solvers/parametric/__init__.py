"""Equations that keep their dependence on parameters: their reduction, and their adjoint."""
