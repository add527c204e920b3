"""Mend the curved elements that tangle in the slivers and wedges where surfaces cross."""

from dataclasses import replace

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.geometry.mesh.bisection import edge_vectors
from spindoctor_fx.geometry.mesh.simplex import determinant, distortion, jacobians, quadrature
from spindoctor_fx.geometry.mesh.tagged import EDGES, TaggedMesh
from spindoctor_fx.geometry.mesh.untangle import SOUND, untangled
from spindoctor_fx.geometry.primitives.sizes import Samples

_WANTED = 0.02
"""Elements are straightened to this `distortion`, which leaves a margin for bend and twist."""

_ROUNDS = 30

_QUICK = 12_000
"""Up to so many elements, meshing again is quicker than moving nodes to no avail."""


def mended(mesh: TaggedMesh, tolerance: float, patient: bool) -> TaggedMesh | None:
    """Return a sound mesh whose compartments keep their volumes to this part, if one is found.

    Args:
        mesh: The curved mesh, whose cells were positive before they were curved.
        tolerance: The part of its volume that a compartment may gain or lose.
        patient: Whether to move inner nodes, which is slow, even in a small mesh.
    """
    if distortion(mesh, signed=True).min() > _WANTED:
        return mesh
    volumes = np.bincount(mesh.tags, _signed_volumes(mesh))

    def faithful(candidate: TaggedMesh) -> TaggedMesh | None:
        changes = np.bincount(candidate.tags, _signed_volumes(candidate)) - volumes
        sound = distortion(candidate, signed=True).min() > SOUND
        return candidate if sound and (np.abs(changes) <= tolerance * volumes).all() else None

    found = faithful(_straightened(mesh))
    if found is None and (patient or len(mesh.cells) > _QUICK):
        return faithful(_straightened(untangled(mesh)))
    return found


def _signed_volumes(mesh: TaggedMesh) -> Floats:
    points, weights = quadrature(3, 3)
    return np.concatenate([determinant(j) @ weights for j in jacobians(mesh, mesh.cells, points)])


def _straightened(mesh: TaggedMesh) -> TaggedMesh:
    """Take the curve out of the edges of tangled cells, step by step, on the walls too."""
    mesh, cells = replace(mesh, points=mesh.points.copy()), mesh.cells
    for step in range(_ROUNDS):
        bad = cells[distortion(replace(mesh, cells=cells), signed=True) <= _WANTED]
        if not len(bad):
            break
        straight = mesh.points[bad[:, EDGES[3]]].mean(axis=2)
        kept = 0.7 if step < _ROUNDS / 2 else 0
        mesh.points[bad[:, 4:]] = straight + kept * (mesh.points[bad[:, 4:]] - straight)
        cells = mesh.cells[np.isin(mesh.cells[:, 4:], bad[:, 4:]).any(axis=1)]
    return mesh


def tangles(mesh: TaggedMesh) -> Samples:
    """Return samples that ask for smaller elements where these are tangled, the worst first."""
    quality = distortion(mesh, signed=True)
    bad = replace(mesh, cells=mesh.cells[np.argsort(quality)[: np.sum(quality <= _WANTED)]])
    sizes = 0.4 * np.linalg.norm(edge_vectors(bad), axis=2).max(axis=1)
    return Samples(mesh.points[bad.corners].mean(axis=1), sizes, 0 * sizes)
