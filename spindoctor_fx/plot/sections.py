"""Draw cross-sections flat, with Matplotlib."""

from collections import Counter
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Patch, PathPatch
from matplotlib.path import Path

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.core.errors import legible
from spindoctor_fx.geometry.mesh.sections import wall_nodes
from spindoctor_fx.geometry.mesh.simplex import oriented
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.plot.colours import add_legend, entries, label_colours


class FlatFigure(Figure):
    """A figure that can be closed as the plotter of a 3D scene is."""

    def close(self) -> None:
        """Free what has been drawn."""
        self.clear()


def _figure(mesh: TaggedMesh, downward: bool) -> tuple[FlatFigure, Any]:
    used = mesh.points[mesh.cells.ravel()]
    low, high = used.min(axis=0), used.max(axis=0)
    (width, height), margin = high - low, 0.01 * (high - low).max()
    size = (8, 1 + float(np.clip(7 * height / width, 1.5, 7)))
    figure = FlatFigure(figsize=size, dpi=200, layout="constrained")
    axes = figure.subplots()
    x, y = np.column_stack([low - margin, high + margin])
    axes.set(xlim=x, ylim=y[::-1] if downward else y, xlabel="x (µm)", ylabel="y (µm)", aspect=1)
    return figure, axes


def chained(points: Floats, chains: Ints, middles: Ints | None = None) -> Path:
    """Join chains of nodes into one path, which is far quicker to draw than a collection.

    With the nodes in their `middles`, the links are the parabolas that curved elements have.
    """
    vertices, code = points[chains], Path.LINETO
    if middles is not None:
        controls = 2 * points[middles] - (vertices[:, :-1] + vertices[:, 1:]) / 2
        vertices = np.insert(vertices, np.arange(1, chains.shape[1]), controls, axis=1)
        code = Path.CURVE3
    codes = np.full(vertices.shape[:2], code)
    codes[:, 0] = Path.MOVETO
    return Path(vertices.reshape(-1, 2), codes.ravel())


def _triangles(points: Floats, cells: Ints) -> Path:
    return chained(
        points, cells[:, [0, 1, 2, 0]], cells[:, [5, 3, 4]] if cells.shape[1] > 3 else None
    )


def wall_path(mesh: TaggedMesh) -> Path:
    """Return the walls and membranes of a cross-section."""
    nodes = wall_nodes(mesh)
    return chained(mesh.points, nodes[:, :2], nodes[:, 2:] if mesh.order == 2 else None)


def add_lines(axes: Any, path: Path, width: float, colour: str = "#202020") -> None:
    """Draw a path with lines that are `width` points wide."""
    style = {"joinstyle": "round", "capstyle": "round", "snap": False, "zorder": 3}
    axes.add_artist(PathPatch(path, fill=False, color=colour, linewidth=width, **style))


def _width(count: int) -> float:
    """Return a width of lines, in points, that leaves room between so many regions."""
    return float(np.clip(16 / count**0.5, 0.08, 1))


def tissue(mesh: TaggedMesh, downward: bool, edges: bool) -> FlatFigure:
    """Draw compartments in their labels' colours, perhaps with the edges of their elements.

    If `downward`, y grows towards the bottom, as in an image.
    """
    mesh, (figure, axes) = oriented(mesh), _figure(mesh, downward)
    numbers, labels = zip(*sorted(mesh.labels.items()), strict=True)
    colours, of_cells = label_colours(labels), np.array(labels)[np.searchsorted(numbers, mesh.tags)]
    for label, colour in colours.items():
        path = _triangles(mesh.points, mesh.cells[of_cells == label])
        axes.add_artist(PathPatch(path, facecolor=colour, linewidth=0, snap=False))
    if edges:
        add_lines(
            axes, _triangles(mesh.points, mesh.cells), _width(len(mesh.cells)) / 1.5, "#404040"
        )
        axes.set_title(f"{len(mesh.cells):,} triangles", size=10)
    add_lines(axes, wall_path(mesh), _width(len(numbers)))
    counts = Counter(labels)
    marks = {
        f"{legible(name, 20)} ({counts[name]:,})": Patch(color=tuple(colour))
        for name, colour in colours.items()
    }
    add_legend(figure, entries(marks, Patch(color="none")))
    return figure


def field(mesh: TaggedMesh, values: Floats, title: str, downward: bool) -> FlatFigure:
    """Draw the values at the nodes of straight triangles, and the walls between them."""
    used, cells = np.unique(mesh.cells, return_inverse=True)
    mesh = replace(mesh, points=mesh.points[used], cells=cells.reshape(-1, 3))
    figure, axes = _figure(mesh, downward)
    drawn = axes.tripcolor(
        *mesh.points.T, values[used], triangles=mesh.cells, shading="gouraud", rasterized=True
    )
    add_lines(axes, wall_path(mesh), _width(len(mesh.labels)) / 1.5)
    figure.colorbar(drawn, location="top", label=title, shrink=0.6, aspect=35)
    return figure
