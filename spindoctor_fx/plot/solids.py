"""Draw tetrahedral meshes with PyVista, and cut them open to show what is inside."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap

from spindoctor_fx.core.arrays import Array, Floats
from spindoctor_fx.geometry.mesh.facets import find_walls
from spindoctor_fx.geometry.mesh.simplex import cell_volumes
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.plot import canvas
from spindoctor_fx.plot.colours import MOST_ENTRIES, entries, label_colours, varied_colours

_COLOURS = ["#d9604c", "#f2b15a", "#ece58a", "#7fc08a", "#a08ad0", "#8fc0e0"]

_MOST_EDGES = 150_000
"""Beyond this many triangles, their edges would only blacken the picture."""

_FULL = 0.6
"""Cells that fill this part of their box, about as jammed spheres do, hide those behind them."""


def by_number(numbers: Array, title: str = "compartment") -> dict[str, Any]:
    """Return PyVista's arguments for colouring by the cell array "compartment"."""
    low, high = int(numbers.min()), int(numbers.max())
    marks = np.unique(
        np.linspace(low, high, high - low + 1 if high - low < 12 else 6).round().astype(int)
    )
    return {
        "scalars": "compartment",
        "cmap": LinearSegmentedColormap.from_list("cells", _COLOURS)
        if high > low
        else _COLOURS[-1:],
        "n_colors": min(high - low + 1, 256),
        "clim": (low - 0.5, high + 0.5),
        "annotations": {float(mark): str(mark) for mark in marks},
        "scalar_bar_args": canvas.colour_bar(title, n_labels=0),
        "show_scalar_bar": high > low,
        "ambient": 0.25,
    }


class Scene:
    """A window for parts of a mesh. A few compartments are coloured by number, and more by label.

    Attributes:
        plotter: The off-screen plotter.
        around: Whether each cell is in an extra-cellular space that surrounds other compartments.
    """

    def __init__(self, whole: TaggedMesh) -> None:
        self._whole, self.plotter = whole, canvas.window()
        self._numbers = np.array(sorted(whole.labels))
        labels = [whole.labels[number] for number in self._numbers.tolist()]
        outside = np.array(labels) == "ecs"
        self.around = np.isin(whole.tags, self._numbers[outside]) & ~outside.all()
        self._colours: Floats | None = None
        if len(labels) > MOST_ENTRIES:
            self._colours = varied_colours(labels, range(len(labels)))
            if len((colours := label_colours(labels)).keys() - {"ecs"}) > 1:
                canvas.legend(self.plotter, entries(colours, np.ones(3)))

    def _part(self, kept: Array) -> TaggedMesh:
        return replace(self._whole, cells=self._whole.cells[kept], tags=self._whole.tags[kept])

    def _add(self, surface: Any, edges: Any, opacity: float = 1) -> None:
        if not surface.n_cells:
            return
        style = by_number(self._numbers)
        if self._colours is not None:
            index = np.searchsorted(self._numbers, surface.cell_data["compartment"])
            surface.cell_data["colour"] = (255 * self._colours[index]).astype(np.uint8)
            style = {"scalars": "colour", "rgb": True, "ambient": 0.4, "diffuse": 0.7}
        mapper = self.plotter.add_mesh(surface, opacity=opacity, **style).mapper
        mapper.SetResolveCoincidentTopologyToPolygonOffset()  # Or the faces would hide their edges.
        mapper.SetRelativeCoincidentTopologyPolygonOffsetParameters(2, 4)
        if 0 < edges.n_cells < _MOST_EDGES:
            self.plotter.add_mesh(edges, color="#202020", line_width=1, opacity=0.7 * opacity)

    def draw(self, kept: Array, opacity: float = 1) -> None:
        """Draw the triangles that bound the compartments within some of the cells."""
        self._add(*canvas.walls(self._part(kept)), opacity)

    def draw_open(self, kept: Array) -> None:
        """Draw some of the cells, without the corner that is nearest to the camera."""
        part, pv = self._part(kept), canvas.pyvista()
        surface, edges = canvas.walls(part)
        middle = np.array(surface.center) + 1e-4 * surface.length * np.sign(canvas.VIEW)
        normals = np.diag(np.sign(canvas.VIEW))

        def beyond(data: Any, axes: Any, invert: bool = False) -> Any:
            for axis in axes:
                data = (
                    data.clip(normals[axis], origin=middle, invert=invert) if data.n_cells else data
                )
            return data

        for axis in range(3):
            self._add(*(beyond(beyond(d, range(axis)), [axis], True) for d in (surface, edges)))
        grid = pv.UnstructuredGrid({pv.CellType.TETRA: part.corners}, part.points)
        grid.cell_data["compartment"] = part.tags
        for axis in range(3):
            others = [other for other in range(3) if other != axis]
            self._add(
                *(beyond(d.slice(normals[axis], origin=middle), others) for d in (grid, surface))
            )

    def outline(self, frame: Floats) -> None:
        """Draw the edges of a frame."""
        box = canvas.pyvista().Box(frame.T.ravel())
        self.plotter.add_mesh(box.outline(), color="#404040", line_width=2)

    def hides_cells(self) -> bool:
        """Tell whether compartments hide others, even if the extra-cellular space is not drawn."""
        part = self._part(~self.around)
        count, box = len(np.unique(part.tags)), np.ptp(part.points, axis=0).prod()
        return count > 1 and bool(cell_volumes(part).sum() > _FULL * box or not all_outermost(part))


def all_outermost(mesh: TaggedMesh) -> bool:
    """Tell whether every compartment has an outer wall."""
    walls = find_walls(mesh)
    return len(np.unique(mesh.tags[walls.cell[walls.beyond < 0]])) == len(np.unique(mesh.tags))
