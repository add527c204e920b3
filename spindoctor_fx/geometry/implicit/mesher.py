"""Mesh solids that are given by their signed distances, and the space between them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.geometry.sizing import Fineness


@dataclass(frozen=True, eq=False)
class Solid:
    """A solid, which may stick out of the frame and overlap others.

    Attributes:
        number: Its compartment, from 1. Several solids may share one.
        distance: A function from points (n, 3) to their signed distances from its surface,
            negative inside. Off the surface a value may be too small, but not too large.
        centres: The centres (m, 3) of balls that together cover the solid.
        radii: Their radii. Each is also the size of the solid's features within that ball.
    """

    number: int
    distance: Callable[[Floats], Floats]
    centres: Floats
    radii: Floats


def mesh_solids(
    solids: Sequence[Solid],
    background: int,
    frame: Floats,
    labels: dict[int, str],
    fineness: Fineness,
    *,
    periodic: bool = False,
) -> TaggedMesh:
    """Fill a frame with straight tetrahedra that conform to the solids. Lengths are in µm.

    A point belongs to the first solid that holds it. So a sheath is given as a full solid after
    its core, and may be far thinner than the elements are long; so may the gaps between solids.
    Each compartment keeps its volume. It may come in several pieces, or lie outside the frame
    and be absent.

    Args:
        solids: The solids, in order of precedence.
        background: The compartment number of the space between them.
        frame: The lowest and the highest corner, as rows.
        labels: The labels of the compartments to mesh, by number. The others are holes.
        fineness: The accuracy to keep.
        periodic: Whether the content of the frame repeats. Solids are only asked about points
            within the frame; where opposite sides differ, a membrane lies between them.

    Raises:
        InputError: If the solids are too many or too thin for the size of the frame.
    """
    raise NotImplementedError
