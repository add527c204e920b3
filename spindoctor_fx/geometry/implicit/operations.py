"""Local changes that make a mesh coarser or better. Each pass makes many that share no cell."""

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats, Ints
from spindoctor_fx.geometry.implicit.tetrahedra import (
    Stars,
    Tetrahedra,
    distinct,
    has,
    independent,
    least,
    ranges,
)
from spindoctor_fx.geometry.implicit.walls import Walls
from spindoctor_fx.geometry.mesh.tagged import EDGES

_GAIN = 1.03
"""A move or a flip must raise the worst quality by this factor, so that none is undone."""


class Editor:
    """Collapse edges, move nodes and flip edges. The mesh is valid after every pass.

    Attributes:
        quality: The quality of each cell.
    """

    def __init__(self, mesh: Tetrahedra, walls: Walls) -> None:
        self._mesh, self._walls = mesh, walls
        self._random = np.random.default_rng(0)
        self.quality = mesh.measures(mesh.cells)[1]

    def collapse(self, nodes: Ints, floor: float) -> tuple[Ints, Ints]:
        """Try to merge each node with a near neighbour.

        The worst quality around them stays above `floor`, or does not fall.

        Returns:
            The nodes that could not merge, and those whose cells have changed.
        """
        mesh, walls = self._mesh, self._walls
        stars, wall_stars = Stars(mesh.cells, len(mesh.points)), walls.stars()
        nodes = nodes[stars.counts[nodes] > 0]
        inner, outer = nodes[wall_stars.counts[nodes] == 0], nodes[wall_stars.counts[nodes] > 0]
        first, second, steps = self._wall_edges(outer, wall_stars)
        gone = np.append(first, inner)
        kept = np.append(second, self._near(inner, stars, mesh.cells))
        places = mesh.points[kept]
        places[: len(steps)] += steps
        # A node inside a compartment goes to its neighbour, whose other cells stay as they are.
        changes = np.append(np.arange(len(gone)), np.arange(len(second)))
        index, rows, vertex = stars.around(np.append(gone, second))
        owners, bases = changes[index], mesh.bases(rows, vertex)
        stays = ~has(bases, np.append(kept, first)[index])
        makers = owners[stays]
        new = mesh.cones(places.take(makers, axis=0), bases.compress(stays, axis=0))[1]
        needed = np.clip(least(owners, self.quality[rows], len(gone)), 1e-9, floor)
        worst = least(makers, new, len(gone))
        sound = (worst >= needed) & (worst < np.inf)
        edges = np.flatnonzero(sound[: len(first)])
        sound[edges] = walls.keep_topology(wall_stars, first[edges], second[edges])
        lengths = np.linalg.norm(mesh.offsets(mesh.points[gone], kept), axis=1)
        chosen = independent(owners[sound[owners]], rows[sound[owners]], lengths)
        made = chosen[owners]
        changed = mesh.cells.take(rows[made], axis=0).ravel()
        self.quality[rows[made & stays]] = new[made[stays]]
        self._merge(gone[chosen], kept[chosen], places[chosen], rows[made & ~stays])
        return nodes[~np.isin(nodes, np.append(gone[sound], kept[sound]), kind="table")], changed

    def move(self, below: float) -> None:
        """Try to move a node of each cell whose quality is below this."""
        mesh, walls = self._mesh, self._walls
        if not len(poor := np.flatnonzero(self.quality < below)):
            return
        poor = poor[np.argsort(self.quality[poor], kind="stable")]
        vertex = self._random.integers(4, size=len(poor))
        nodes, first = np.unique(mesh.cells[poor, vertex], return_index=True)
        owners, rows, corner = Stars(mesh.cells, len(mesh.points)).around(nodes)
        bases, start = mesh.bases(rows, corner), mesh.points[nodes]
        middles = mesh.offsets(start[owners], bases.T).mean(axis=0)
        centres = np.column_stack([np.bincount(owners, row, len(nodes)) for row in middles.T])
        centres /= np.bincount(owners, minlength=len(nodes))[:, None]
        # Half go to the centre of their neighbours, and half away from the base of the poor cell.
        away = -mesh.area_vectors(mesh.bases(poor[first], vertex[first]))
        away *= 0.5 / np.sqrt(np.linalg.norm(away, axis=1, keepdims=True))
        kind, part = self._random.random((2, len(nodes), 1))
        wish = np.where(kind < 0.5, centres, away) * (0.2 + 0.8 * part)
        steps, errors = walls.place(walls.stars(), nodes, nodes, wish)
        new = mesh.cones((start + steps)[owners], bases)[1]
        old = least(owners, self.quality[rows], len(nodes))
        sound = (least(owners, new, len(nodes)) > _GAIN * old) & (errors < 0.5)
        chosen = independent(owners[sound[owners]], rows[sound[owners]], old)
        mesh.points[nodes[chosen]] += steps[chosen]
        self.quality[rows[chosen[owners]]] = new[chosen[owners]]

    def flip(self, below: float) -> None:
        """Try to remove an edge of each cell whose quality is below this.

        The cells around the edge give way to cones from one node of the ring around it.
        """
        mesh, count = self._mesh, len(self._mesh.points)
        if not len(poor := np.flatnonzero(self.quality < below)):
            return
        ends = mesh.cells[
            poor[:, None], np.array(EDGES[3])[self._random.integers(6, size=len(poor))]
        ]
        u, v = np.divmod(distinct(np.sort(ends, axis=1) @ [count, 1]), count)
        edge, ring, _ = Stars(mesh.cells, count).around(u)
        around = has(mesh.cells.take(ring, axis=0), v[edge])
        edge, ring = edge[around], ring[around]
        option, apex = np.divmod(
            distinct(edge[:, None] * count + mesh.cells.take(ring, axis=0)), count
        )
        facets, allowed = self._wall_flips(u, v, option, apex)
        allowed &= (apex != u[option]) & (apex != v[option])
        option, apex, facets = option[allowed], apex[allowed], facets[allowed]
        sizes = np.bincount(edge, minlength=len(u))
        owners, rows = ranges((np.cumsum(sizes) - sizes)[option], sizes[option])
        rows = ring[rows]
        apart = ~has(mesh.cells.take(rows, axis=0), apex[owners])
        makers, sources = np.tile(owners[apart], 2), np.tile(rows[apart], 2)
        replaced = np.append(u[option[owners[apart]]], v[option[owners[apart]]])
        vertex = (mesh.cells.take(sources, axis=0) == replaced[:, None]).argmax(axis=1)
        bases = mesh.bases(sources, vertex)
        new = mesh.cones(mesh.points.take(apex[makers], axis=0), bases)[1]
        worst = least(makers, new, len(apex))
        sound = (worst > _GAIN * least(owners, self.quality[rows], len(apex))) & (worst < np.inf)
        chosen = independent(owners[sound[owners]], rows[sound[owners]], -worst)
        made, kept = chosen[makers], np.ones(len(mesh.cells), bool)
        kept[rows[chosen[owners]]] = False
        cones = np.column_stack([apex[makers[made]], bases[made]]).astype(np.int32)
        mesh.cells = np.vstack([mesh.cells.compress(kept, axis=0), cones])
        mesh.tags = np.append(mesh.tags[kept], mesh.tags[sources[made]])
        self.quality = np.append(self.quality[kept], new[made])
        turned = chosen & (facets[:, 0] >= 0)
        far = self._walls.facets[facets[turned, 1]]
        for column, end in enumerate((u, v)):
            at_end = far == end[option[turned], None]
            self._walls.facets[facets[turned, column]] = np.where(at_end, apex[turned, None], far)

    def _near(self, nodes: Ints, stars: Stars, simplices: Ints) -> Ints:
        """Return a random neighbour of each node, preferring the near ones."""
        rows, vertex = stars.sample(nodes, self._random.random((3, len(nodes))))
        width = simplices.shape[1]
        others = simplices[rows, (vertex + self._random.integers(1, width, rows.shape)) % width]
        squares = (self._mesh.offsets(self._mesh.points[nodes], others) ** 2).sum(axis=2)
        return np.asarray(others[squares.argmin(axis=0), np.arange(len(nodes))])

    def _wall_edges(self, nodes: Ints, stars: Stars) -> tuple[Ints, Ints, Floats]:
        """Return edges of walls whose collapse keeps the shape, and the steps of their ends."""
        mesh = self._mesh
        others = self._near(nodes, stars, self._walls.facets)
        turn = mesh.locked(nodes).sum(axis=1) > mesh.locked(others).sum(axis=1)
        gone, kept = np.where(turn, others, nodes), np.where(turn, nodes, others)
        back = mesh.offsets(mesh.points[kept], gone)
        within = ~(mesh.locked(gone) & (back != 0)).any(axis=1)
        gone, kept, back = gone[within], kept[within], back[within]
        parts = self._random.choice([0, 0.5, 0.5, 1], (len(gone), 1))
        steps, errors = self._walls.place(stars, gone, kept, parts * back)
        return gone[errors <= 1], kept[errors <= 1], steps[errors <= 1]

    def _merge(self, gone: Ints, kept: Ints, places: Floats, flattened: Ints) -> None:
        mesh, walls = self._mesh, self._walls
        target = np.arange(len(mesh.points), dtype=np.int32)
        target[gone], mesh.points[kept] = kept, places
        left = np.ones(len(mesh.cells), bool)
        left[flattened] = False
        mesh.cells, mesh.tags = target.take(mesh.cells.compress(left, axis=0)), mesh.tags[left]
        self.quality = self.quality[left]
        a, b, c = (facets := target.take(walls.facets)).T
        left = (a != b) & (b != c) & (c != a)
        walls.facets, walls.sides = (
            facets.compress(left, axis=0),
            walls.sides.compress(left, axis=0),
        )

    def _wall_flips(self, u: Ints, v: Ints, option: Ints, apex: Ints) -> tuple[Ints, Array]:
        """Tell which flips keep the walls, and return the two facets that each turns, or -1.

        The first of the two facets has the apex.
        """
        mesh, walls = self._mesh, self._walls
        stars = walls.stars()
        edge, rows, _ = stars.around(u)
        along = has(walls.facets[rows], v[edge])
        counts, rows = np.bincount(edge[along], minlength=len(u)), rows[along]
        allowed, facets = counts[option] == 0, np.full((len(option), 2), -1)
        index = np.flatnonzero(counts[option] == 2)
        pairs = rows[(np.cumsum(counts) - counts)[option[index], None] + [0, 1]]
        pairs = np.where(
            has(walls.facets[pairs[:, 1]], apex[index])[:, None], pairs[:, ::-1], pairs
        )
        fits = has(walls.facets[pairs[:, 0]], apex[index])
        index, pairs = index[fits], pairs[fits]
        start, end, tip = u[option[index]], v[option[index]], apex[index]
        across = walls.facets[pairs[:, 1]].sum(axis=1) - start - end
        owners, rows, _ = stars.around(tip)
        joined = np.bincount(owners, has(walls.facets[rows], across[owners]), len(tip)) > 0
        vectors = sum(mesh.area_vectors(walls.facets[column]) for column in pairs.T)
        areas = np.maximum(np.linalg.norm(vectors, axis=1), 1e-300)
        normals = vectors / areas[:, None]
        gaps = np.abs((normals * mesh.offsets(mesh.points[start], tip)).sum(axis=1))
        close = gaps <= walls.tolerance.of(walls.sides[pairs[:, 0]], areas)
        allowed[index], facets[index] = close & ~joined, pairs
        return facets, allowed
