"""A neuron from an SWC file, meshed as it is read."""

from dataclasses import replace
from typing import Any, Literal

import numpy as np

from spindoctor_fx.arrays import Floats
from spindoctor_fx.errors import InputError, SimulationError
from spindoctor_fx.geometry.imported import Imported
from spindoctor_fx.geometry.neuron.runs import runs_and_balls
from spindoctor_fx.geometry.neuron.skeleton import Skeleton, read_skeleton
from spindoctor_fx.geometry.neuron.tubes import Faceting, ball, tube
from spindoctor_fx.geometry.sizing import Fineness
from spindoctor_fx.geometry.surfaces.crossings import first_crossing
from spindoctor_fx.geometry.surfaces.filling import filled
from spindoctor_fx.geometry.surfaces.shells import Shell, place
from spindoctor_fx.mesh.anatomy import Anatomy
from spindoctor_fx.mesh.tagged import TaggedMesh

_LABELS = {1: "out"}
_LENGTH = 3.0
"""Of edges, in µm. It holds the waves that last for tens of ms; finer ones halve the mesh."""

_TOLERANCES = (0.03, 0.02, 0.005, 0.001, 0.01, 1e-4, 0.03, 1e-5)
"""For each try, the parts of the least radius within which slivers of the union are removed."""

_MOST_RINGS = 1e6


class SWC(Imported):
    """A morphology, as one compartment with the label "out".

    It is the union of a sphere for the soma, and of cones from each point to its parent, with
    round joints and flat tips. A branch leaves the centre of the soma with its own radius.

    Attributes:
        file: Rows of number, type, x, y, z, radius and parent.
        unit: Of the coordinates and the radii.
    """

    kind: Literal["swc"] = "swc"

    def _anatomy(self) -> Anatomy:
        with self._reading() as scale:
            self._skeleton(scale)
        return Anatomy.of(_LABELS, [])

    def _recipe(self, fineness: Fineness) -> tuple[Any, ...]:
        return (fineness,)

    def _skeleton(self, scale: float) -> Skeleton:
        tree = read_skeleton(self.file)
        tree = replace(tree, points=scale * tree.points, radii=scale * tree.radii)
        lengths = np.linalg.norm(tree.points - tree.points[tree.parents], axis=1)[tree.parents >= 0]
        if lengths.sum() > _MOST_RINGS * _LENGTH or np.median(tree.radii) > 100:
            raise InputError(
                f"{self.file} has {lengths.sum():.3g} µm of branches, with radii up to "
                f'{tree.radii.max():.3g} µm; if it is in nm, set geometry.unit = "nm"'
            )
        return tree

    def _load(self, scale: float, fineness: Fineness) -> TaggedMesh:
        tree = self._skeleton(scale)
        extent = np.ptp(tree.points, axis=0).max() + 2 * tree.radii.max()
        length = min(_LENGTH, float(extent) / 4)
        for attempt, tolerance in enumerate(_TOLERANCES, start=1):
            try:
                return _meshed(tree, Faceting(fineness, length, 0.37 * attempt), tolerance)
            except SimulationError as error:
                reason = str(error).partition(";")[0]
        raise SimulationError(f"{self.file} could not be meshed: {reason}; look at its radii there")


def _meshed(tree: Skeleton, faceting: Faceting, tolerance: float) -> TaggedMesh:
    """Where facets graze each other, the union has slivers. Other facets have them elsewhere."""
    from manifold3d import Manifold, OpType
    from scipy.spatial import KDTree

    runs, balls = runs_and_balls(tree)
    tubes = [tube(run, faceting) for run in runs]
    solids = [solid for solid, _ in tubes] + [ball(row, faceting) for row in balls]
    union = Manifold.batch_boolean(solids, OpType.Add)
    volume, least = union.volume(), float(tree.radii.min())
    union = union.as_original().simplify(tolerance * least * (8 / faceting.sides(least)) ** 2)
    # The rest are specks, and bubbles between facets.
    parts = [part for part in union.decompose() if part.volume() > 1e-3 * least**3]
    if not 0 < len(parts) <= np.sum(tree.parents < 0) or abs(union.volume() / volume - 1) > 1e-3:
        raise SimulationError("its union falls apart")
    shells = [Shell.of(part.refine_to_length(2 * faceting.length)) for part in parts]
    if (crossing := first_crossing(shells)) is not None:
        raise SimulationError(f"its surface crosses itself at {place(crossing)}")
    # A node within each ring that is still whole keeps its nodes from making flat tetrahedra.
    surface, ones = KDTree(np.vstack([shell.points for shell in shells])), np.ones(len(shells), int)
    owners = np.repeat(np.arange(len(shells)), [len(s.points) for s in shells])
    within = list[tuple[int, Floats]]()
    for _, rings in tubes:
        misses, nodes = surface.query(rings)
        whole = misses.max(axis=1) < 1e-3 * least
        within += zip(owners[nodes[whole, 0]].tolist(), rings[whole].mean(axis=1), strict=True)
    return filled(shells, -ones, ones, _LABELS, faceting.length, within)
