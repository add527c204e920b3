"""Build the variables for the Laplace eigenvalues and their modes."""

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.geometry.mesh.simplex import oriented
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.io.dataset.variables import Variables, variable
from spindoctor_fx.physics.coefficients import Coefficients


def eigenvalues(rates: Floats, errors: Floats, diffusivity: float, dimension: int) -> Variables:
    """Return the eigenvalues of a solid or a cross-section, with their length scales π √(σ/λ)."""
    with np.errstate(divide="ignore"):
        lengths = np.pi * np.sqrt(diffusivity / rates)
    dims, values, attributes = variable("mode", rates, "Laplace eigenvalue", "1/us")
    return {
        "mode": variable("mode", np.arange(len(rates)) + 1, "mode number"),
        "eigenvalue": (dims, values, attributes | {"dimension": dimension}),
        "eigenvalue_error": variable("mode", errors, "estimated relative error"),
        "length_scale": variable("mode", lengths, "length scale", "um"),
    }


def shapes(mesh: TaggedMesh, values: Floats, coefficients: Coefficients) -> Variables:
    """Return the modes of a mesh that is not yet enlarged. The peak of each is positive."""
    scale, numbers = coefficients.enlargement, coefficients.graph.numbers
    peaks = np.take_along_axis(values, np.abs(values).argmax(axis=1)[:, None], axis=1)
    values = (values * np.sign(peaks) / scale ** (mesh.dimension / 2)).astype(np.float32)
    cells = oriented(mesh).cells.astype(np.int32)
    return {
        "eigenfunction": variable("mode mode_node", values, "Laplace eigenfunction"),
        "mode_position": variable("mode_node mode_axis", scale * mesh.points, "position", "um"),
        "mode_element_nodes": variable("mode_element mode_corner", cells, "nodes, from 0"),
        "mode_element_compartment": variable("mode_element", numbers[mesh.tags], "compartment"),
    }
