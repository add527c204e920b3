"""Join the shells that overlap into their union. A shell that lies within another stays there."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from spindoctor_fx.core.arrays import Array, Ints
from spindoctor_fx.geometry.mesh.compartments import connected
from spindoctor_fx.geometry.surfaces.crossings import first_crossing
from spindoctor_fx.geometry.surfaces.shells import Shell
from spindoctor_fx.geometry.surfaces.triangles import members_of

_TOLERANCES = (3e-3, 1e-3, 1e-4, 1e-6)
"""Each try removes the union's slivers within this part of its volume over its area."""

_ROUNDING = 1e-9


def joined(shells: Sequence[Shell]) -> tuple[list[Shell], Ints, Array]:
    """Join the outermost shells that overlap or share a face, then those within them, and so on.

    Returns:
        The shells, each in the place of the first of its parts; the index of that part; and
        whether each is a pocket that a union encloses, which belongs to no cell.
    """
    solids = [shell.solid() for shell in shells]
    levels, pairs = np.zeros(len(shells), int), []
    volumes = np.array([shell.volume for shell in shells])
    for small, large in _boxes_that_meet(shells, volumes):
        shared = (solids[small] ^ solids[large]).volume() / volumes[small]
        if shared > 1 - _ROUNDING and volumes[small] < (1 - _ROUNDING) * volumes[large]:
            levels[small] = max(levels[small], levels[large] + 1)
        elif shared > _ROUNDING or len((solids[small] + solids[large]).decompose()) == 1:
            pairs.append((small, large))
    links = np.array([(a, b) for a, b in pairs if levels[a] == levels[b]], int).reshape(-1, 2)
    found: list[tuple[Shell, int, bool]] = []
    for members in members_of(connected(len(shells), links)):
        first = int(members[0])
        for piece in _union([solids[i] for i in members]) if len(members) > 1 else [shells[first]]:
            pocket = piece.volume < 0
            found.append(
                (Shell(piece.points, piece.triangles[:, ::-1]) if pocket else piece, first, pocket)
            )
    result, firsts, pockets = zip(*found, strict=True)
    return list(result), np.array(firsts), np.array(pockets)


def _boxes_that_meet(shells: Sequence[Shell], volumes: Array) -> Iterator[tuple[int, int]]:
    """Yield each shell, from the largest down, with each larger one whose box meets its own."""
    lows, highs = (np.array([end(s.points, axis=0) for s in shells]) for end in (np.min, np.max))
    order = np.argsort(-volumes, kind="stable")
    for count, index in enumerate(order.tolist()):
        larger = order[:count]
        meet = ((lows[larger] <= highs[index]) & (highs[larger] >= lows[index])).all(axis=1)
        yield from ((index, other) for other in larger[meet].tolist())


def _union(solids: list[Any]) -> list[Shell]:
    """Return the surfaces of a union, without slivers and specks. Those of pockets face inwards."""
    from manifold3d import Manifold, OpType

    union = Manifold.batch_boolean(solids, OpType.Add).as_original()
    size = min(solid.volume() / solid.surface_area() for solid in solids)
    for tolerance in _TOLERANCES:
        # Simplifying alone would leave triangles whose corners are in line.
        rough = union.with_precision(tolerance * size / np.abs(union.bounding_box()).max())
        pieces = Shell.of(rough.remove_degenerates()).pieces()
        pieces = [piece for piece in pieces if abs(piece.volume) > 1e-4 * size**3]
        if first_crossing(pieces) is None:
            break
    return pieces
