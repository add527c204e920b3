"""Turn loose triangles into closed shells that face outwards, and find how they nest."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.geometry.mesh.compartments import connected
from spindoctor_fx.geometry.mesh.simplex import determinant
from spindoctor_fx.geometry.surfaces.caps import Hole, cap, flat_hole, loops_of, nesting
from spindoctor_fx.geometry.surfaces.mending import mended
from spindoctor_fx.geometry.surfaces.triangles import (
    Edges,
    areas_of,
    is_flat,
    members_of,
    place,
    rounding_of,
)


@dataclass(frozen=True, eq=False)
class Shell:
    """A closed surface of triangles."""

    points: Floats
    triangles: Ints

    @classmethod
    def of(cls, solid: Any) -> Self:
        """Return the surface of one of Manifold's solids."""
        mesh = solid.to_mesh64()
        return cls(np.array(mesh.vert_properties[:, :3]), np.array(mesh.tri_verts, int))

    def solid(self) -> Any:
        """Return the shell as one of Manifold's solids."""
        from manifold3d import Manifold, Mesh64

        return Manifold(
            Mesh64(np.array(self.points, order="C"), self.triangles.astype(np.uint64, order="C"))
        )

    @property
    def volume(self) -> float:
        """The enclosed volume, which is negative if the triangles face inwards."""
        return float(determinant((self.points - self.points[0])[self.triangles]).sum() / 6)

    def pieces(self) -> list["Shell"]:
        """Return the connected surfaces, without the points that they do not use."""
        links = self.triangles[:, [0, 1, 0, 2]].reshape(-1, 2)
        groups = members_of(connected(len(self.points), links)[self.triangles[:, 0]])
        parts = (np.unique(self.triangles[members], return_inverse=True) for members in groups)
        return [Shell(self.points[used], corners.reshape(-1, 3)) for used, corners in parts]

    def holds(self, point: Floats) -> bool:
        """Tell whether a point is inside, by the solid angle under which it sees the shell."""
        arms = (self.points - point)[self.triangles]
        arms /= np.linalg.norm(arms, axis=2, keepdims=True)
        cosines = np.sum(arms * np.roll(arms, 1, axis=1), axis=(1, 2))
        return bool(np.arctan2(determinant(arms), 1 + cosines).sum() > np.pi)


def shells_of(path: Path, points: Floats, triangles: Ints) -> tuple[list[Shell], Ints]:
    """Return the mended and capped shells, in the order of the file, and each one's group.

    The shells of a group share caps, since their open ends lie within each other. Whichever way
    the triangles face makes no difference.
    """
    rounding = rounding_of(points[np.unique(triangles)])
    triangles = mended(path, points, triangles, rounding)
    edges = Edges.of(triangles)
    for edge in np.flatnonzero(edges.uses > 2)[:1]:
        raise InputError(
            f"{path}: {edges.uses[edge]} faces meet in one edge at "
            f"{place(points[edges.ends[edge]].mean(axis=0))}; leave a gap between surfaces, or "
            "give a volume mesh"
        )
    sheets, holes, owners, loose = list[Ints](), list[Hole](), list[int](), list[Ints]()
    for members in members_of(edges.sheets()):
        sheet = triangles[members]
        border = edges.ends.reshape(-1, 3, 2)[members][edges.uses.reshape(-1, 3)[members] == 1]
        if len(border) and is_flat(points[np.unique(sheet)], rounding):
            loose.append(sheet)
            continue
        found = [flat_hole(path, points, loop, rounding) for loop in loops_of(border)]
        holes, owners = holes + found, owners + [len(sheets)] * len(found)
        sheets.append(sheet)
    for sheet in loose:  # What is left of a cap gives way to the new one.
        probe = points[sheet[0]].mean(axis=0)
        if not any(hole.covers(points[np.unique(sheet)], probe) for hole in holes):
            raise InputError(
                f"{path}: the surface through {place(probe)} is flat and open; remove it"
            )
    groups: Ints = np.arange(len(sheets))
    if holes:
        points, sheets, groups = _capped(path, points, sheets, holes, np.array(owners))
    return [_outwards(path, points, sheet) for sheet in sheets], groups


def _capped(
    path: Path, points: Floats, sheets: list[Ints], holes: list[Hole], owners: Ints
) -> tuple[Floats, list[Ints], Ints]:
    """Close each sheet with the caps that are within an odd number of its holes.

    So a pipe gets a ring, and the outer of two tubes gets the ring and the inner one's cap.
    """
    parents, blocks, caps = nesting(holes), [points], []
    taken = [set[int]() for _ in sheets]
    for index, hole in enumerate(holes):
        within = [holes[child] for child in np.flatnonzero(parents == index)]
        inner, triangles = cap(path, hole, within, sum(map(len, blocks)))
        blocks.append(inner)
        caps.append(triangles)
        around = index
        while around >= 0:
            taken[owners[around]] ^= {index}
            around = int(parents[around])
    points = np.vstack(blocks)
    area = sum(areas_of(points, caps[index]).sum() for index in set[int]().union(*taken))
    largest = max(holes, key=lambda hole: hole.area)
    warn(
        f"{path}: capped {len(holes)} flat holes or open ends, of area {area:.3g} in all, the "
        f"largest at {place(largest.centre)}; the caps are walls like the rest"
    )
    closed = [
        np.vstack([sheet, *(caps[index] for index in sorted(own))])
        for sheet, own in zip(sheets, taken, strict=True)
    ]
    links = np.column_stack([owners, owners[parents]])[parents >= 0]
    return points, closed, connected(len(sheets), links)


def _outwards(path: Path, points: Floats, triangles: Ints) -> Shell:
    """Return the shell of these closed and connected triangles, all turned to face outwards."""
    used, corners = np.unique(triangles.ravel(), return_inverse=True)
    points, triangles, count = points[used], corners.reshape(-1, 3), len(triangles)
    edges = Edges.of(triangles)
    for edge in np.flatnonzero(edges.uses != 2)[:1]:
        where = place(points[edges.ends[edge]].mean(axis=0))
        raise InputError(f"{path} is not closed: it has a hole at {where}; fill it")
    first, second = edges.pairs()
    # Each triangle is there twice, once turned over. Those that agree on an edge are linked.
    turned = count * (edges.ends[first, 0] == edges.ends[second, 0])
    links = np.column_stack([first // 3, second // 3 + turned])
    links = np.vstack([links, (links + count) % (2 * count)])
    own, over = connected(2 * count, links).reshape(2, -1)
    where = place(points[triangles[0, 0]])
    if (own == over).any():
        raise InputError(f"{path}: the surface through {where} has no inside; export it again")
    shell = Shell(points, np.where((over < own)[:, None], triangles[:, ::-1], triangles))
    if abs(shell.volume) < 1e-12 * np.ptp(points, axis=0).max() ** 3:
        raise InputError(f"{path}: the surface through {where} is flat; remove it")
    return shell if shell.volume > 0 else Shell(points, shell.triangles[:, ::-1])


def parents_of(shells: Sequence[Shell]) -> Ints:
    """Return for each shell the smallest one around it, or -1. The shells must not cross."""
    lows, highs = (np.array([end(s.points, axis=0) for s in shells]) for end in (np.min, np.max))
    volumes, parents = np.array([shell.volume for shell in shells]), np.full(len(shells), -1)
    for index, shell in enumerate(shells):
        boxed = ((lows <= lows[index]) & (highs >= highs[index])).all(axis=1)
        around = np.flatnonzero(boxed & (volumes > volumes[index]))
        by_size = around[np.argsort(volumes[around])]
        probe = shell.points[shell.triangles[0]].mean(axis=0)  # Caps come last, and may be shared.
        parents[index] = next((i for i in by_size if shells[i].holds(probe)), -1)
    return parents
