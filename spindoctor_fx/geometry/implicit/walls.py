"""The facets between compartments, and the changes to them that keep their shape and topology."""

from dataclasses import dataclass

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.geometry.implicit.tetrahedra import OPPOSITE, Stars, Tetrahedra, has, lengths
from spindoctor_fx.geometry.mesh.facets import find_walls
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh

_EXACT = 1e-6
"""An exact wall may move by this part of its facets' size, which allows for rounding."""

_VOLUME, _WISH = 100.0, 0.01
"""These weigh the swept volume and the distance from the wished place against the planes."""


@dataclass(frozen=True, eq=False)
class Tolerance:
    """How far one change may move a wall: by the greater of two lengths.

    Attributes:
        slope: This part of the width of the facets that change. The area errs by its square.
        noise: The uncertainty of each compartment's walls in µm. A wall
            takes the lesser of its two sides. Where that is 0, as for the outside of the frame at
            index 0, the wall is exact and keeps its shape.
    """

    slope: float
    noise: Floats

    def of(self, sides: Ints, areas: Floats) -> Floats:
        """Return the tolerance for patches of walls with these areas."""
        noise = np.minimum(*self.noise.take(sides.T))
        slope = np.where(self.exact(sides), _EXACT, self.slope)
        return np.asarray(np.maximum(noise, slope * np.sqrt(areas)))

    def exact(self, sides: Ints) -> Array:
        """Tell which walls must keep their shape."""
        return np.asarray(np.logical_or(*(self.noise == 0)[sides.T]))


class Walls:
    """The facets between two compartments, and those on the frame.

    Attributes:
        facets: Three nodes to a row, anticlockwise as seen from the second side.
        sides: The two compartments at each, the greater first. Beyond the frame is 0.
    """

    def __init__(self, mesh: Tetrahedra, tolerance: Tolerance) -> None:
        self.facets, self.sides = find_facets(mesh)
        self.tolerance, self._mesh = tolerance, mesh

    def stars(self) -> Stars:
        """Return the facets around each node."""
        return Stars(self.facets, len(self._mesh.points))

    def place(self, stars: Stars, gone: Ints, kept: Ints, wish: Floats) -> tuple[Floats, Floats]:
        """Find the best place for each pair of nodes to merge at, or for a node to move to.

        As in Lindstrom and Turk's memoryless simplification, the place stays close to the planes
        of the facets around the pair, and sweeps no net volume through any interface.

        Args:
            stars: The facets around each node.
            gone: The first node of each pair.
            kept: The second, which may be the same. It keeps the planes of the frame it lies in.
            wish: The step from the second node to take where the walls leave a choice.

        Returns:
            The steps from the second nodes, and the errors as parts of the tolerance.
        """
        mesh, count, kinds = self._mesh, len(kept), len(self.tolerance.noise)
        (first, at_gone, _), (second, at_kept, _) = stars.around(gone), stars.around(kept)
        new = ~has(self.facets.take(at_gone, axis=0), kept[first])
        owners, rows = np.append(first[new], second), np.append(at_gone[new], at_kept)
        inner = self.sides[:, 1][rows] > 0
        owners, rows = owners[inner], rows[inner]
        sides, facets = self.sides.take(rows, axis=0), self.facets.take(rows, axis=0)
        vectors = mesh.area_vectors(facets)
        areas = lengths(vectors)
        normals = vectors / areas[:, None]
        heights = np.einsum(
            "ij,ij->i", normals, mesh.offsets(mesh.points.take(kept[owners], axis=0), facets[:, 0])
        )
        keys, patch = np.unique(
            (owners * kinds + sides[:, 0]) * kinds + sides[:, 1], return_inverse=True
        )
        patch_owners, totals = keys // kinds**2, np.bincount(patch, areas)[patch]
        shares, allowed = areas / totals, self.tolerance.of(sides, totals)
        exact = self.tolerance.exact(sides)
        weights = np.where(exact, 1 / _EXACT, areas / np.bincount(owners, areas)[owners])
        planes = np.column_stack([normals, heights]).T
        means = np.array([np.bincount(patch, shares * row) for row in planes])
        system = _moments(owners, weights, planes, count) + _moments(
            patch_owners, _VOLUME * np.bincount(patch, np.where(exact, 0, weights)), means, count
        )
        free = ~mesh.locked(kept)
        matrices = system[..., :3] * free[:, None] * free[..., None] + _WISH * np.eye(3)
        loads = (system[..., 3] + _WISH * wish) * free
        steps = np.linalg.solve(matrices, loads[..., None])[..., 0] * free
        misses = (np.einsum("ij,ij->i", normals, steps.take(owners, axis=0)) - heights) / allowed
        errors = np.zeros(count)
        np.maximum.at(errors, patch_owners, np.bincount(patch, shares * misses**2))
        return steps, np.sqrt(errors)

    def keep_topology(self, stars: Stars, gone: Ints, kept: Ints) -> Array:
        """Tell which edges of walls can collapse and leave each compartment's topology as it is.

        This is the link condition on the surface of each compartment: whatever touches both
        nodes must touch their edge.
        """
        nodes, kinds = len(self._mesh.points), len(self.tolerance.noise)
        links = []
        for own, other in ((gone, kept), (kept, gone)):
            owners, rows, vertex = stars.around(own)
            rim = np.sort(self.facets[rows[:, None], (vertex[:, None] + [1, 2]) % 3], axis=1)
            shared = has(rim, other[owners])
            touched = owners[:, None] * kinds + self.sides[rows]
            spokes = touched[:, :, None] * nodes + rim[:, None]
            links.append((touched, spokes, ((owners * nodes + rim[:, 0]) * nodes + rim[:, 1])))
        sound = np.ones(len(gone), bool)
        for one, two, scale in zip(*links, (kinds, kinds * nodes, nodes**2), strict=True):
            apart = two[~shared].ravel()
            sound[apart[_among(apart, one) & ~_among(apart, two[shared])] // scale] = False
        return sound


def find_facets(mesh: Tetrahedra) -> tuple[Ints, Ints]:
    """Return the `facets` and the `sides` of a mesh's `Walls`."""
    found = find_walls(TaggedMesh(mesh.points, mesh.cells, mesh.tags, {}))
    beyond = np.where(found.beyond < 0, 0, mesh.tags[found.beyond])
    once = mesh.tags[found.cell] > beyond
    facets = mesh.cells[found.cell[once, None], OPPOSITE[found.facet[once]]]
    return facets, np.column_stack([mesh.tags[found.cell], beyond])[once].astype(np.int64)


def _moments(owners: Ints, weights: Floats, planes: Floats, count: int) -> Floats:
    """Return the weighted normal equations of planes, by (owner, 3, 4)."""
    system = np.empty((count, 3, 4))
    for i in range(3):
        weighted = weights * planes[i]
        for j in range(4):
            system[:, i, j] = (
                system[:, j, i] if j < i else np.bincount(owners, weighted * planes[j], count)
            )
    return system


def _among(keys: Ints, pool: Ints) -> Array:
    """Do as `np.isin`, which is several times slower for keys that are nearly in order."""
    pool = np.append(np.sort(pool, axis=None), -1)
    return np.asarray(pool[np.searchsorted(pool[:-1], keys)] == keys)
