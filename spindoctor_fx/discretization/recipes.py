"""Deciding how a shape is meshed, from the accuracy, the gradients and the coefficients."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from spindoctor_fx.case.options import MeshOptions, overrides
from spindoctor_fx.case.spec import Case
from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.core.storage import digest
from spindoctor_fx.discretization.adaptivity.request import Request
from spindoctor_fx.discretization.memory import Size
from spindoctor_fx.discretization.resolution import choose, demands, sizing_for
from spindoctor_fx.geometry.generated import GeneratedShape
from spindoctor_fx.geometry.imported import ImportedShape
from spindoctor_fx.geometry.mesh.bisection import edge_vectors
from spindoctor_fx.geometry.mesh.simplex import cell_volumes
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.mesher import MESHER_VERSION
from spindoctor_fx.physics.acquisition.length_scales import Wavenumbers
from spindoctor_fx.physics.coefficients import Coefficients


@dataclass(frozen=True, eq=False)
class Recipe:
    """The decisions on how to mesh a shape.

    Attributes:
        key: What the mesh depends on besides the shape, for its fingerprint.
        size: The estimated size of the problem, and its degree.
        text: The recipe in words, for `check`.
        build: The function that makes the mesh on rank 0; for a `request`, its undeformed start.
        levels: If only the cross-section is meshed, the nodes along the axis.
        request: If the mesh is refined adaptively, what it must be good for.
        axial: Whether the cross-section of endless prisms is solved with the gradients along them.
    """

    key: tuple[object, ...]
    size: Size
    text: str
    build: Callable[[], TaggedMesh] | None
    levels: Floats | None = None
    request: Request | None = None
    axial: bool = False

    def fingerprint(self, shape: str) -> str:
        """Return the name of the stored mesh, given the fingerprint of the shape."""
        return digest(shape, *self.key, MESHER_VERSION)


def _on_mesh(case: Case) -> MeshOptions:
    """Return the user's sizes of elements as they are before the geometry is enlarged."""
    sizes = {key: getattr(case.mesh, key) for key in ("size", "layer")}
    return case.mesh.replace(**{k: size / case.geometry.scale for k, size in sizes.items() if size})


def _separable(case: Case, points: Sequence[Coefficients]) -> bool:
    """Tell whether the magnetization in prisms is that of their section times that of an axis."""
    along = "btpde" in case.solver.models and any(e.axes[2].any() for e in demands(case))
    return all(point.separable(along) for point in points)


def _check_prisms(case: Case, axial: bool) -> None:
    """Refuse what endless prisms cannot do."""
    for encoding in demands(case):
        if encoding.profile.residue > 1e-3 and (axial or encoding.axes[2].any()):
            raise InputError(
                "endless prisms have a signal only if the gradient refocuses, and one leaves "
                f"{encoding.profile.residue:.1%} of its greatest area; mend that",
                "sequence",
            )
    for key, words in (("method", ("krylov", "local")), ("frame", ("laboratory",))):
        if axial and (word := getattr(case.solver, key)) in words:
            raise InputError(
                f'"{word}" does not apply where water crosses between different diffusivities '
                'along endless prisms, or a tensor is oblique to them; use "auto"',
                f"solver.{key}",
            )


def generated_recipe(
    case: Case, shape: GeneratedShape, points: Sequence[Coefficients], structure: Coefficients
) -> Recipe:
    """Choose the sizes that the accuracy asks for at the corners of a sweep.

    Cylinders separate only if the coefficients of the `structure` do too.
    """
    encodings, accuracy = demands(case), case.solver.accuracy
    waves = Wavenumbers.at(encodings, points, case.solver.frame == "comoving" or shape.periodic)
    sizing, degree = choose(waves, accuracy, shape.typical_radius(), _on_mesh(case))
    axial = not _separable(case, [*points, structure])
    separable = shape.straight and case.solver.reduce and (shape.periodic or not axial)
    dimension, build = (2, shape.section) if separable else (3, shape.solid)
    cells = shape.count_cells(sizing, dimension)
    size = Size(cells / (1.7 if separable else 5), cells, dimension, degree)
    text = (
        f"{'cross-section times axis' if separable else 'solid'}; degree {degree}; "
        f"edges up to {case.geometry.scale * min(sizing.size, shape.reach()):.3g} µm; {size}"
    )
    levels = shape.levels(sizing_for(waves, min(accuracy / 100, 1e-5), 3)) if separable else None
    return Recipe(
        (sizing, not separable),
        size,
        text,
        lambda: build(sizing),
        levels,
        axial=separable and axial,
    )


def imported_recipe(
    case: Case,
    shape: ImportedShape,
    mesh: TaggedMesh,
    corners: Sequence[Coefficients],
    structure: Coefficients,
    ranks: int,
) -> Recipe:
    """Choose how to refine the mesh that was read: as the user says, or adaptively."""
    extent = " × ".join(f"{side:.4g}" for side in case.geometry.scale * np.ptp(mesh.points, axis=0))
    text = f"{len(mesh.points):,} nodes and {len(mesh.cells):,} elements; {extent} µm\n  "
    levels, axial = None, False
    if mesh.dimension == 2:
        levels, axial = (
            shape.height * np.linspace(-0.5, 0.5, 4),
            not _separable(case, [*corners, structure]),
        )
        text += "cross-section of endless prisms; "
        _check_prisms(case, axial)
    if not overrides(case.mesh):
        request = Request.of(case, corners, mesh.dimension, axial)
        size = request.first_size(mesh, ranks)
        text += f"degree {size.degree}; {size}, before it is refined where the accuracy needs it"
        build = lambda: request.first_mesh(mesh, size.degree)  # noqa: E731
        return Recipe((request.key,), size, text, build, levels, request, axial)
    count = _uniform_refinements(case, mesh, corners)
    cells = len(mesh.cells) * 2.0 ** (mesh.dimension * count)
    nodes = cells / (5.5 if levels is None else 2) if count else min(len(mesh.points), cells / 2)
    size = Size(nodes, cells, mesh.dimension, case.mesh.degree or 2)
    text += f"halved {count} time(s); degree {size.degree}; {size}"
    return Recipe((count,), size, text, lambda: shape.finished(mesh, count), levels, axial=axial)


def _uniform_refinements(case: Case, mesh: TaggedMesh, corners: Sequence[Coefficients]) -> int:
    """Count how often to halve every edge: to reach `mesh.size`, or to hold the finest wave."""
    if case.mesh.size is None and case.mesh.degree is not None:
        return 0
    sample = replace(mesh, cells=mesh.cells[:: 1 + len(mesh.cells) // 20_000])
    lengths = np.linalg.norm(edge_vectors(sample), axis=2).mean(axis=1)
    waves = Wavenumbers.at(demands(case), corners, False)
    mean = np.average(lengths, weights=cell_volumes(sample))
    wanted = _on_mesh(case).size or 1.5 * sizing_for(waves, 1e-2, 3).size
    return max(0, int(np.ceil(np.log2(mean / wanted) - 0.1)))
