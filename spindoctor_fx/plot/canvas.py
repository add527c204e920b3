"""Set up an off-screen PyVista window with axes, and turn meshes into surfaces for it."""

import ctypes.util
import os
import sys
from typing import Any

import numpy as np

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import SimulationError
from spindoctor_fx.geometry.mesh.facets import find_walls
from spindoctor_fx.geometry.mesh.refine import with_edge_nodes
from spindoctor_fx.geometry.mesh.sections import QUARTERS, facet_nodes
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh

VIEW = np.array([0.75, -1, 0.8])
"""This vector points from the scene to the camera."""


def pyvista() -> Any:
    """Import PyVista, after telling it which OpenGL there is: VTK would crash without any."""
    if sys.platform == "linux" and not os.environ.keys() & {"DISPLAY", "VTK_DEFAULT_OPENGL_WINDOW"}:
        kinds = {"EGL": "vtkEGLRenderWindow", "OSMesa": "vtkOSOpenGLRenderWindow"}
        found = [kind for library, kind in kinds.items() if ctypes.util.find_library(library)]
        if not found:
            raise SimulationError(
                "3D pictures need EGL or OSMesa; install libegl1 and libgl1-mesa-dri"
            )
        os.environ["VTK_DEFAULT_OPENGL_WINDOW"] = found[0]
    os.environ.setdefault("MESA_SHADER_CACHE_DISABLE", "true")  # It is noisy without a home.
    import pyvista

    return pyvista


def window() -> Any:
    """Return an empty off-screen plotter."""
    plotter = pyvista().Plotter(off_screen=True, window_size=(1200, 1000))
    plotter.set_background("white")
    return plotter


def colour_bar(title: str, **changes: Any) -> dict[str, Any]:
    """Return PyVista's arguments for a colour bar below the scene."""
    place = {"position_x": 0.25, "position_y": 0.02, "width": 0.5, "height": 0.1}
    fonts = {"title_font_size": 22, "label_font_size": 20, "color": "black", "fmt": "%.3g"}
    return {"title": title + "\n", "vertical": False} | place | fonts | changes


def legend(plotter: Any, entries: list[tuple[str, Floats]]) -> None:
    """List texts with their colours, at the top left of the scene."""
    for row, (text, colour) in enumerate(entries):
        # VTK takes text between dollar signs for a formula, and a bar for a table's column.
        plain, height = text.replace("$", "\\$").replace("|", "¦"), 955 - 36 * row
        swatch = plotter.add_text("    ", position=(20, height), font_size=11).prop
        swatch.background_color, swatch.background_opacity = colour, 1
        plotter.add_text(plain, position=(60, height), font_size=11, color="black")


def finish(plotter: Any, file: str | os.PathLike[str] | None, unit: str = "um") -> Any:
    """Add the axes, frame the scene, and save it."""
    bounds = np.reshape(plotter.bounds, (3, 2))
    sides = np.diff(bounds).ravel()
    steps = np.outer(10.0 ** np.floor(np.log10(sides.max()) + np.array([-1, 0])), [1, 2, 5]).ravel()
    step = steps[steps >= sides.max() / 6][0]
    ends = np.column_stack(
        [np.floor(bounds[:, 0] / step + 0.05), np.ceil(bounds[:, 1] / step - 0.05)]
    )
    ends[:, 1] = np.maximum(ends[:, 1], ends[:, 0] + 1)
    counts, bounds = (np.diff(ends).ravel() + 1).astype(int).tolist(), step * ends.ravel() + 0.0
    titles = {f"{axis}title": f"{axis} ({unit})" for axis in "xyz"}
    labels = {f"n_{axis}labels": count for axis, count in zip("xyz", counts, strict=True)}
    plotter.show_bounds(
        bounds=bounds,
        location="outer",
        grid="back",
        color="#404040",
        font_size=18,
        fmt="%.4g",
        bold=False,
        use_3d_text=False,
        **titles,
        **labels,
    )
    plotter.view_vector(VIEW if sides[2] > 0.15 * sides.max() else (0.75, -1, 1.8), (0, 0, 1))
    plotter.reset_camera(bounds=bounds)
    plotter.camera.zoom(0.85)
    plotter.camera.SetWindowCenter(0, -0.17)
    if file is not None:
        plotter.screenshot(file)
    return plotter


def walls(mesh: TaggedMesh) -> tuple[Any, Any]:
    """Return the surface of each compartment, with the cell array "compartment", and its edges."""
    found = find_walls(mesh)
    tags = mesh.tags[found.cell]
    cells = with_edge_nodes(
        TaggedMesh.compact(mesh.points, mesh.cells[found.cell], tags, mesh.labels)
    )
    nodes = np.take_along_axis(cells.cells, facet_nodes(3, 2)[found.facet], 1)
    quarters = nodes[:, QUARTERS].reshape(-1, 3)
    surface = pyvista().PolyData.from_regular_faces(cells.points, quarters)
    surface.cell_data["compartment"] = np.repeat(tags, 4)
    lines = np.insert(nodes[:, [0, 5, 1, 3, 2, 4, 0]], 0, 7, axis=1)
    return surface, pyvista().PolyData(cells.points, lines=lines.ravel())


def cutting_plane(points: Floats) -> tuple[Floats, Floats]:
    """Return the normal, towards the camera, and a point of a plane that lays a shape open."""
    spread = np.cov(points.T)
    normal = np.linalg.solve(spread + 0.05 * np.trace(spread) * np.eye(3), VIEW)
    return normal / np.linalg.norm(normal), points.mean(axis=0)
