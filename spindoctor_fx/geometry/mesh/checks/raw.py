"""`RawMesh` is a mesh as a file gives it, with what is needed to point at a fault in that file."""

from dataclasses import dataclass, field
from pathlib import Path

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh


@dataclass(frozen=True, eq=False)
class RawMesh:
    """Tetrahedra, or the triangles of a cross-section, that have not been checked.

    Attributes:
        path: The file that lists the elements.
        points: Coordinates, (node, dimension).
        nodes: The number by which the file calls each point.
        cells: Rows of `points`, ordered as in `TaggedMesh`.
        elements: The number by which the file calls each cell.
        tags: The compartment of each cell; all zero if the file gives none.
        labels: The labels that the file gives.
        partitioned: Whether the file is in pieces, which repeat the nodes between them.
    """

    path: Path
    points: Floats
    nodes: Ints
    cells: Ints
    elements: Ints
    tags: Array
    labels: dict[int, str] = field(default_factory=dict)
    partitioned: bool = False

    @property
    def mesh(self) -> TaggedMesh:
        """The cells as a tagged mesh, still unchecked."""
        return TaggedMesh(self.points, self.cells, self.tags, self.labels)

    @property
    def shape(self) -> str:
        """What one cell is called."""
        return "tetrahedron" if self.mesh.dimension == 3 else "triangle"

    def fault(self, cells: Ints, problem: str) -> InputError:
        """Return the error for a `problem` that these cells have, which names the first."""
        others = f" (and {len(cells) - 1} more)" if len(cells) > 1 else ""
        return InputError(f"{self.path}: element {self.elements[cells[0]]}{others} {problem}")
