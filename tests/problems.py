"""Operators for the tests that look below the public interface."""

import numpy as np
from helpers import box_mesh
from mpi4py import MPI

import spindoctor_fx as sd
from spindoctor_fx.discretization.fem.spaces import Spaces
from spindoctor_fx.discretization.operators import AffineTerms, Operators
from spindoctor_fx.geometry.mesh.compartments import compartment_graph
from spindoctor_fx.geometry.mesh.store import share_of
from spindoctor_fx.physics.acquisition.protocol import acquisition_of
from spindoctor_fx.physics.lookup import coefficients_of
from spindoctor_fx.solvers.base import Settings


def box_operators(tissue, sides=(4, 3, 2), counts=(4, 2, 2), membrane=np.inf):
    """Return operators of degree 2 on a box from the origin, with any membrane at that x."""
    mesh = box_mesh(sides, counts, lambda centres: 1 + (centres[:, 0] > membrane))
    coefficients = coefficients_of(tissue, compartment_graph(mesh))
    spaces = Spaces(MPI.COMM_SELF, share_of(mesh), np.arange(len(mesh.labels)), 2, ghosts=False)
    return Operators(AffineTerms(spaces, coefficients), coefficients)


def encodings_of(protocol):
    return [row.encoding for row in acquisition_of(protocol).measurements]


def settings(**options):
    return Settings(sd.Solver(**options))
