"""Mending the faults of a surface that leave no doubt about its shape, each with a warning."""

from pathlib import Path

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.geometry.mesh.periodic import twins
from spindoctor_fx.geometry.surfaces import cracks, overlaps
from spindoctor_fx.geometry.surfaces.triangles import place


def mended(path: Path, points: Floats, triangles: Ints, rounding: float) -> Ints:
    """The triangles without cracks and overlaps. No point moves by more than the rounding.

    Flat holes are left, and removing a folded part may make one.
    """
    given = len(triangles)
    triangles = twins(points, 1e-7 * np.ptp(points[triangles], axis=(0, 1)).max())[triangles]
    triangles, doubled = overlaps.distinct(triangles)
    _require_faces(path, triangles)
    surplus = overlaps.back_to_back(points, triangles, doubled, rounding)
    if repeated := given - len(triangles) - surplus.sum():
        warn(f"{path}: dropped {repeated} repeated or collapsed triangles")
    triangles = _without(path, points, triangles, surplus, "pairs of triangles lie back to back")

    triangles, places = _unfolded(path, points, triangles, rounding), []
    for mend in (cracks.without_lines, cracks.welded, cracks.without_t_junctions):
        triangles, found = mend(points, triangles, rounding)
        _require_faces(path, triangles)
        places += list(found)
        if len(found):
            triangles, doubled = overlaps.distinct(triangles)
            surplus = overlaps.back_to_back(points, triangles, doubled, rounding)
            triangles = _without(path, points, triangles, surplus, "triangles lie back to back")
    if places:
        warn(f"{path}: closed cracks of no area at {len(places)} points, as at {place(places[0])}")
    return _unfolded(path, points, triangles, rounding) if places else triangles


def _unfolded(path: Path, points: Floats, triangles: Ints, rounding: float) -> Ints:
    surplus = overlaps.folded(points, triangles, rounding)
    fault = "triangles make up flat faces that overlap themselves or overhang"
    return _without(path, points, triangles, surplus, fault)


def _require_faces(path: Path, triangles: Ints) -> None:
    if not len(triangles):
        raise InputError(f"{path} has no triangle with an area; export the surface again")


def _without(path: Path, points: Floats, triangles: Ints, surplus: Array, fault: str) -> Ints:
    if not surplus.any():
        return triangles
    where = place(points[triangles[surplus][0]].mean(axis=0))
    if surplus.all():
        raise InputError(f"{path}: the surface through {where} is flat; export a closed one")
    warn(f"{path}: {surplus.sum()} {fault}, as at {where}; they are removed")
    for wall in triangles[overlaps.joins_cells(triangles, surplus)][:1]:
        warn(
            f"{path}: the cells on both sides of {place(points[wall].mean(axis=0))} are now one "
            "compartment; to keep the wall, leave a gap between them or give a volume mesh"
        )
    return np.asarray(triangles[~surplus])
