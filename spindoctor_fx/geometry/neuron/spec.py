"""`SWC` describes a neuron from an SWC file, which is meshed as it is read."""

from dataclasses import replace
from pathlib import Path
from typing import Any, Literal

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError, SimulationError, warn
from spindoctor_fx.geometry.base import CellFiles
from spindoctor_fx.geometry.ecs.shape import ImportedCells
from spindoctor_fx.geometry.imported import SCALED_UNIT, flag_extent
from spindoctor_fx.geometry.mesh.cache import cached_mesh
from spindoctor_fx.geometry.mesh.compartments import connected
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.neuron.groups import overlaps, side_by_side
from spindoctor_fx.geometry.neuron.runs import runs_and_balls
from spindoctor_fx.geometry.neuron.skeleton import Skeleton, read_skeleton
from spindoctor_fx.geometry.neuron.soma import with_shaped_somas
from spindoctor_fx.geometry.neuron.tubes import Faceting, ball, tube
from spindoctor_fx.geometry.sizing import Fineness
from spindoctor_fx.geometry.surfaces.crossings import first_crossing
from spindoctor_fx.geometry.surfaces.filling import filled
from spindoctor_fx.geometry.surfaces.shells import Shell
from spindoctor_fx.geometry.surfaces.triangles import members_of, place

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


class SWC(CellFiles):
    """A neuron's morphology from an SWC file, as one compartment with the label "out".

    It is the union of the soma, and of cones from each point to its parent, with round joints and
    flat tips. The soma is a sphere, or a stack of cones with flat ends. A branch leaves its point
    of the soma with its own radius. The file is read when the geometry is first used.

    Attributes:
        file: The path of the file, with rows of number, type, x, y, z, radius and parent.
            A list or a pattern of files gives a compartment for each.
        unit: The unit of coordinates and radii, such as "nm", or "8 nm" for voxels of that size.
        join: Whether the neurons of several files become one compartment where they overlap.
        ecs: The outer wall of an extra-cellular space around the cells: "none", "box",
            "convex_hull" or "tight". That space is the last compartment, labelled "ecs".
        ecs_gap: The gap from the cells to that wall. For a box it is in units of the cells'
            greatest extent, and otherwise of their mean radius, as balls of equal volume.
        only: The labels to simulate. The others keep their numbers, as closed holes.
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


class NeuronShape(ImportedCells):
    """A morphology as faceted tubes and balls, whose union is filled with tetrahedra."""

    def sources(self) -> list[Path]:
        return self.files

    def recipe(self, fineness: Fineness) -> tuple[Any, ...]:
        return (fineness,)

    def _cells(self, files: list[Path], fineness: Fineness) -> TaggedMesh:
        meshes = [self._union([file], fineness) for file in files]
        if len(meshes) == 1:
            return meshes[0]
        pairs = overlaps(meshes)
        for (first, second), at in () if self.spec.join else pairs.items():
            raise InputError(
                f"{files[first]} and {files[second]}: the neurons overlap at "
                f"{place(at / self.scale)}; move them apart, or set geometry.join = true to make "
                "them one cell"
            )
        groups = members_of(connected(len(files), np.array(list(pairs), int).reshape(-1, 2)))
        unions = [
            self._union([files[i] for i in group], fineness) if len(group) > 1 else meshes[group[0]]
            for group in groups
        ]
        return side_by_side(unions, _LABELS[1])

    def _union(self, files: list[Path], fineness: Fineness) -> TaggedMesh:
        make = lambda: (self._mesh(files, fineness), True)  # noqa: E731
        names = [str(files)] * (len(files) > 1)  # The cache renames only one file in its warnings.
        names += [str(self.spec.scale)] * (self.spec.scale != 1)  # The warnings depend on it.
        return cached_mesh(files[0], files, ("swc", self.scale, fineness, *names), make)[0]

    def _mesh(self, files: list[Path], fineness: Fineness) -> TaggedMesh:
        trees = []
        for file in files:
            tree = with_shaped_somas(file, read_skeleton(file))
            tree = replace(tree, points=self.scale * tree.points, radii=self.scale * tree.radii)
            _check_size(file, tree, self.spec.scale)
            trees.append(tree)
        tree = Skeleton.of_all(trees)
        extent = np.ptp(tree.points, axis=0).max() + 2 * tree.radii.max()
        length = min(_LENGTH, float(extent) / 4)
        for attempt, tolerance in enumerate(_TOLERANCES, start=1):
            try:
                return _meshed(tree, Faceting(fineness, length, 0.37 * attempt), tolerance)
            except SimulationError as error:
                reason = str(error).partition(";")[0]
        names = " with ".join(map(str, files))
        raise SimulationError(f"{names} could not be meshed: {reason}; look at its radii there")


def _check_size(path: Path, tree: Skeleton, enlargement: float) -> None:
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
        flag_extent(path, extent, enlargement)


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
