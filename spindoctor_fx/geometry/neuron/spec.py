"""`SWC` describes a neuron from an SWC file, which is meshed as it is read."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError, SimulationError, warn
from spindoctor_fx.core.units import length_unit
from spindoctor_fx.geometry.base import Imported
from spindoctor_fx.geometry.imported import SCALED_UNIT, ImportedShape, flag_extent
from spindoctor_fx.geometry.mesh.cache import cached_mesh
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.neuron.runs import runs_and_balls
from spindoctor_fx.geometry.neuron.skeleton import Skeleton, read_skeleton
from spindoctor_fx.geometry.neuron.soma import with_shaped_somas
from spindoctor_fx.geometry.neuron.tubes import Faceting, ball, tube
from spindoctor_fx.geometry.sizing import Fineness
from spindoctor_fx.geometry.surfaces.crossings import first_crossing
from spindoctor_fx.geometry.surfaces.filling import filled
from spindoctor_fx.geometry.surfaces.shells import Shell
from spindoctor_fx.geometry.surfaces.triangles import place

_LABELS = {1: "out"}
_LENGTH = 3.0
"""Edges of this length, in µm, resolve the modes that last tens of ms; finer ones need refining."""

_TOLERANCES = (0.03, 0.02, 0.005, 0.001, 0.01, 1e-4, 0.03, 1e-5)
"""Each try removes the union's slivers within this part of the least radius."""

_MOST_RINGS = 1e6  # A neuron that needs more rings of facets is probably in the wrong unit.

_THINNEST, _STOUTEST = 0.01, 10.0
"""The branches' median radius is plausible in this range, in µm. Real ones are near 0.1 to 1."""

_WIDEST = 2000.0
"""Beyond this extent, in µm, branches of implausible girth are refused and not just flagged."""


class SWC(Imported):
    """A neuron's morphology from an SWC file, as one compartment with the label "out".

    It is the union of the soma, and of cones from each point to its parent, with round joints and
    flat tips. The soma is a sphere, or a stack of cones with flat ends. A branch leaves its point
    of the soma with its own radius. The file is read when the geometry is first used.

    Attributes:
        file: The path of the file, with rows of number, type, x, y, z, radius and parent.
        unit: The unit of coordinates and radii, such as "nm", or "8 nm" for voxels of that size.
        twist: The twist about the z axis, in rad/µm.
        bend: The bend x + bend z², in 1/µm. It is applied after the twist.

    Examples:
        >>> neuron = sd.SWC(file="pyramidal.swc", unit="8 nm")
        >>> neuron.file.name, neuron.unit
        ('pyramidal.swc', '8 nm')
    """

    kind: Literal["swc"] = "swc"

    def _compile(self) -> "NeuronShape":
        return NeuronShape(self)


class NeuronShape(ImportedShape):
    """A morphology as faceted tubes and balls, whose union is filled with tetrahedra."""

    def __init__(self, spec: SWC) -> None:
        super().__init__(spec)
        self.file, self._scale = spec.file, length_unit(spec.unit)

    def sources(self) -> list[Path]:
        return [self.file]

    def recipe(self, fineness: Fineness) -> tuple[Any, ...]:
        return (fineness,)

    def _load(self, fineness: Fineness) -> TaggedMesh:
        scale = self._scale
        make = lambda: (self._mesh(scale, fineness), True)  # noqa: E731
        return cached_mesh(self.file, [self.file], ("swc", scale, fineness), make)[0]

    def _mesh(self, scale: float, fineness: Fineness) -> TaggedMesh:
        tree = with_shaped_somas(self.file, read_skeleton(self.file))
        tree = replace(tree, points=scale * tree.points, radii=scale * tree.radii)
        _check_size(self.file, tree)
        extent = np.ptp(tree.points, axis=0).max() + 2 * tree.radii.max()
        length = min(_LENGTH, float(extent) / 4)
        for attempt, tolerance in enumerate(_TOLERANCES, start=1):
            try:
                return _meshed(tree, Faceting(fineness, length, 0.37 * attempt), tolerance)
            except SimulationError as error:
                reason = str(error).partition(";")[0]
        raise SimulationError(f"{self.file} could not be meshed: {reason}; look at its radii there")


def _check_size(path: Path, tree: Skeleton) -> None:
    """Refuse or flag a neuron that is probably in another unit, before it is meshed."""
    lengths = np.linalg.norm(tree.points - tree.points[tree.parents], axis=1)[tree.parents >= 0]
    reach = tree.radii[:, None]
    extent = float(np.ptp(np.vstack([tree.points - reach, tree.points + reach]), axis=0).max())
    branches = tree.radii[~tree.soma]
    radius = float(np.median(branches if len(branches) else tree.radii))
    stout = len(branches) > 0 and radius > _STOUTEST
    meant = '"mm" or "m"' if radius < _THINNEST else f'"nm", {SCALED_UNIT}'
    problem = (
        f"{path} is {extent:.3g} µm across, with {lengths.sum():.3g} µm of branches and a median "
        f"radius of {radius:.3g} µm, which is implausible; set geometry.unit = {meant}"
    )
    if lengths.sum() > _MOST_RINGS * _LENGTH or radius > 100 or (stout and extent > _WIDEST):
        raise InputError(problem)
    if stout or radius < _THINNEST:
        warn(problem)
    else:
        flag_extent(path, extent)


def _meshed(tree: Skeleton, faceting: Faceting, tolerance: float) -> TaggedMesh:
    """Mesh the union of tubes and balls. It may fail on slivers, which other facets avoid."""
    from manifold3d import Manifold, OpType
    from scipy.spatial import KDTree

    runs, balls = runs_and_balls(tree)
    tubes = [tube(run, faceting) for run in runs]
    solids = [solid for solid, _ in tubes] + [ball(row, faceting) for row in balls]
    union = Manifold.batch_boolean(solids, OpType.Add)
    volume, least = union.volume(), tree.least_radius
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
