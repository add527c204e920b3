"""From loose triangles to closed shells that face outwards, and which lies within which."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import numpy as np

from spindoctor_fx.arrays import Floats, Ints
from spindoctor_fx.errors import InputError, warn
from spindoctor_fx.mesh.anatomy import connected
from spindoctor_fx.mesh.facets import number_rows
from spindoctor_fx.mesh.periodic import twins
from spindoctor_fx.mesh.simplex import determinant


@dataclass(frozen=True, eq=False)
class Shell:
    """A closed surface of triangles."""

    points: Floats
    triangles: Ints

    @classmethod
    def of(cls, solid: Any) -> Self:
        """From one of Manifold's solids."""
        mesh = solid.to_mesh64()
        return cls(np.array(mesh.vert_properties[:, :3]), np.array(mesh.tri_verts, int))

    def solid(self) -> Any:
        from manifold3d import Manifold, Mesh64

        return Manifold(
            Mesh64(np.array(self.points, order="C"), self.triangles.astype(np.uint64, order="C"))
        )

    @property
    def volume(self) -> float:
        """Negative if the triangles face inwards."""
        return float(determinant((self.points - self.points[0])[self.triangles]).sum() / 6)

    def holds(self, point: Floats) -> bool:
        """By the solid angle under which the point sees the shell."""
        arms = (self.points - point)[self.triangles]
        arms /= np.linalg.norm(arms, axis=2, keepdims=True)
        cosines = np.sum(arms * np.roll(arms, 1, axis=1), axis=(1, 2))
        return bool(np.arctan2(determinant(arms), 1 + cosines).sum() > np.pi)


def place(point: Floats) -> str:
    return "({:.6g}, {:.6g}, {:.6g})".format(*point)


def _distinct(path: Path, points: Floats, triangles: Ints) -> Ints:
    """With one number for each place, and without triangles that are repeated or collapsed."""
    triangles = twins(points, 1e-7 * np.ptp(points[triangles], axis=(0, 1)).max())[triangles]
    rising = np.sort(triangles, axis=1)
    kept = np.sort(np.unique(number_rows(rising), return_index=True)[1])
    kept = kept[np.diff(rising[kept], axis=1).all(axis=1)]
    if not len(kept):
        raise InputError(f"{path} has no triangle with an area; export the surface again")
    if len(kept) < len(triangles):
        warn(f"{path}: dropped {len(triangles) - len(kept)} repeated or collapsed triangles")
    return np.asarray(triangles[kept])


def shells_of(path: Path, points: Floats, triangles: Ints) -> list[Shell]:
    """In the order of the file. Whichever way its triangles face makes no difference."""
    triangles = _distinct(path, points, triangles)
    edges = np.stack([triangles, np.roll(triangles, -1, axis=1)], 2).reshape(-1, 2)
    count = len(triangles)
    numbers = number_rows(np.sort(edges, axis=1))
    uses = np.bincount(numbers)[numbers]
    for edge in np.flatnonzero(uses != 2)[:1]:
        where = place(points[edges[edge]].mean(axis=0))
        if uses[edge] == 1:
            raise InputError(f"{path} is not closed: it has a hole at {where}; fill it")
        raise InputError(
            f"{path}: {uses[edge]} faces meet in one edge at {where}; leave a gap between "
            "surfaces, or give a volume mesh"
        )
    first, second = np.argsort(numbers, kind="stable").reshape(-1, 2).T
    # Each triangle is there twice, once turned over. Those that agree on an edge are linked.
    turned = count * (edges[first, 0] == edges[second, 0])
    links = np.column_stack([first // 3, second // 3 + turned])
    own, over = connected(2 * count, np.vstack([links, (links + count) % (2 * count)])).reshape(
        2, -1
    )
    for triangle in np.flatnonzero(own == over)[:1]:
        where = place(points[triangles[triangle, 0]])
        raise InputError(f"{path}: the surface through {where} has no inside; export it again")
    triangles = np.where((over < own)[:, None], triangles[:, ::-1], triangles)
    groups = np.minimum(own, over)
    order, shells = np.argsort(groups, kind="stable"), []
    for members in np.split(order, np.flatnonzero(np.diff(groups[order])) + 1):
        used, corners = np.unique(triangles[members].ravel(), return_inverse=True)
        shell = Shell(points[used], corners.reshape(-1, 3))
        if abs(shell.volume) < 1e-12 * np.ptp(shell.points, axis=0).max() ** 3:
            raise InputError(
                f"{path}: the surface through {place(shell.points[0])} is flat; remove it"
            )
        shells.append(shell if shell.volume > 0 else Shell(shell.points, shell.triangles[:, ::-1]))
    return shells


def parents_of(shells: Sequence[Shell]) -> Ints:
    """For each shell the smallest one around it, or -1. They must not cross."""
    lows, highs = (np.array([end(s.points, axis=0) for s in shells]) for end in (np.min, np.max))
    volumes, parents = np.array([shell.volume for shell in shells]), np.full(len(shells), -1)
    for index, shell in enumerate(shells):
        around = np.flatnonzero(((lows < lows[index]) & (highs > highs[index])).all(axis=1))
        by_size = around[np.argsort(volumes[around])]
        parents[index] = next((i for i in by_size if shells[i].holds(shell.points[0])), -1)
    return parents
