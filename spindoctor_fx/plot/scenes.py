"""Draw three-dimensional scenes with PyVista."""

from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.colors import LinearSegmentedColormap

from spindoctor_fx.case.spec import Case
from spindoctor_fx.core.arrays import Array
from spindoctor_fx.core.errors import InputError, suggest
from spindoctor_fx.driver.description import solid_mesh
from spindoctor_fx.geometry.base import Geometry, shape_of
from spindoctor_fx.geometry.generated import GeneratedShape
from spindoctor_fx.geometry.mesh.facets import find_walls
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.plot import canvas
from spindoctor_fx.plot.charts import File
from spindoctor_fx.result import Result, mesh_of

_COLOURS = ["#d9604c", "#f2b15a", "#ece58a", "#7fc08a", "#a08ad0", "#8fc0e0"]

_MOST_EDGES = 150_000
"""Beyond this many triangles, their edges would only blacken the picture."""


def _by_compartment(numbers: Array, title: str = "compartment") -> dict[str, Any]:
    low, high = int(numbers.min()), int(numbers.max())
    marks = np.unique(np.linspace(low, high, min(high - low + 1, 12)).round().astype(int))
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


def cells(source: Result | Case | Geometry, file: File = None) -> Any:
    """Draw the spheres or cylinders of a generated geometry, before any bend or twist.

    Args:
        source: A result, a case or a geometry.
        file: An image file to save the scene to.

    Returns:
        The off-screen plotter, with lengths in µm.

    Examples:
        >>> sd.plot.cells(case.geometry).meshes[0].bounds.x_max
        4.0
    """
    given = source.geometry if isinstance(source, Case) else source
    shape = shape_of(given) if isinstance(given, Geometry) else given
    if isinstance(shape, GeneratedShape):
        (centres, radii), height = shape.round_cells(), shape.height
    elif isinstance(shape, Result) and "cell_radius" in shape.dataset:
        data = shape.dataset
        centres, radii = data["cell_centre"].values, data["cell_radius"].values
        height = data.attrs.get("height")
    else:
        raise InputError("this geometry is not made of spheres or cylinders; plot its surfaces")
    pv, fineness = canvas.pyvista(), 48 if len(radii) < 300 else 14
    unit = pv.Sphere(radius=1, theta_resolution=fineness, phi_resolution=fineness)
    if height:
        unit = pv.Cylinder(direction=(0, 0, 1), radius=1, height=height, resolution=fineness)
    unit = unit.triangulate()
    scales = np.column_stack([radii, radii, np.ones_like(radii) if height else radii])
    shifts = np.pad(centres, ((0, 0), (0, 3 - centres.shape[1])))
    points = unit.points * scales[:, None] + shifts[:, None]
    faces = unit.regular_faces + unit.n_points * np.arange(len(radii))[:, None, None]
    shapes = pv.PolyData.from_regular_faces(points.reshape(-1, 3), faces.reshape(-1, 3))
    shapes.cell_data["compartment"] = numbers = np.repeat(np.arange(len(radii)) + 1, unit.n_cells)
    nested = len(radii) > 1 and not np.ptp(centres, axis=0).any()
    style = {"smooth_shading": True, "split_sharp_edges": True, "opacity": 0.4 if nested else 1}
    plotter = canvas.window()
    plotter.add_mesh(shapes, **style, **_by_compartment(numbers, "cell"))
    return canvas.finish(plotter, file)


def _mesh_of(source: Result | Case) -> TaggedMesh:
    whole = solid_mesh(source) if isinstance(source, Case) else mesh_of(source)
    return replace(whole, period=None)


def _draw(plotter: Any, part: TaggedMesh, numbers: Array, opacity: float = 1) -> None:
    surface, edges = canvas.walls(part)
    mapper = plotter.add_mesh(surface, opacity=opacity, **_by_compartment(numbers)).mapper
    mapper.SetResolveCoincidentTopologyToPolygonOffset()  # Or the faces would hide their edges.
    mapper.SetRelativeCoincidentTopologyPolygonOffsetParameters(2, 4)
    if edges.n_cells < _MOST_EDGES:
        plotter.add_mesh(edges, color="#202020", line_width=1, opacity=0.7 * opacity)


def _part(whole: TaggedMesh, kept: Array) -> TaggedMesh:
    return replace(whole, cells=whole.cells[kept], tags=whole.tags[kept])


def surfaces(source: Result | Case, file: File = None) -> Any:
    """Draw the triangles of the walls and membranes. The extra-cellular space is see-through.

    Args:
        source: A result, or a case to mesh.
        file: An image file to save the scene to.

    Returns:
        The off-screen plotter, with lengths in µm.

    Examples:
        >>> sd.plot.surfaces(result).meshes[0].bounds.z_max
        5.0
    """
    whole, plotter = _mesh_of(source), canvas.window()
    around = np.isin(whole.tags, [n for n, label in whole.labels.items() if label == "ecs"])
    if around.any() and not around.all():
        _draw(plotter, _part(whole, ~around), whole.tags)
        _draw(plotter, _part(whole, around), whole.tags, opacity=0.2)
    else:
        _draw(plotter, whole, whole.tags)
    return canvas.finish(plotter, file)


def mesh(source: Result | Case, file: File = None, *, compartments: Any = None) -> Any:
    """Draw the tetrahedra of the mesh.

    Args:
        source: A result, or a case to mesh.
        file: An image file to save the scene to.
        compartments: The numbers of those to draw; by default all, cut open if any is hidden.

    Returns:
        The off-screen plotter, with lengths in µm.

    Examples:
        >>> set(sd.plot.mesh(result, compartments=[1]).meshes[0]["compartment"].tolist())
        {1}
    """
    whole, plotter = _mesh_of(source), canvas.window()
    if compartments is not None:
        kept = np.isin(whole.tags, compartments)
        if not kept.any():
            raise InputError(f"the mesh has none of {compartments}", "compartments")
    else:
        walls, centres = find_walls(whole), whole.points[whole.corners].mean(axis=1)
        all_seen = len(np.unique(whole.tags[walls.cell[walls.beyond < 0]])) == len(whole.labels)
        normal, middle = canvas.cutting_plane(centres)
        kept = all_seen | ((centres - middle) @ normal <= 0)
    _draw(plotter, _part(whole, kept), whole.tags)
    return canvas.finish(plotter, file)


def magnetization(
    result: Result, file: File = None, *, measurement: int | None = None, snapshot: int = -1
) -> Any:
    """Draw the real part of the magnetization of one measurement.

    Args:
        result: A result that was computed with `Output(fields=...)`.
        file: An image file to save the scene to.
        measurement: The number of the measurement, from 1; by default that with the greatest b.
        snapshot: The index of the stored time, from 0; by default the last.

    Returns:
        The off-screen plotter, with lengths in µm.

    Examples:
        >>> result = sd.simulate(case, output=sd.Output(fields=True))
        >>> round(sd.plot.magnetization(result, measurement=1).meshes[0]["real"].item(0), 6)
        1.0
    """
    data, values = result.dataset, result.magnetization
    values = values.isel(measurement=np.isfinite(values["time"].values).any(axis=1))
    number = measurement or int(values["measurement"][values["b"].values.argmax()])
    if number not in values["measurement"]:
        raise InputError(f"there is no field of number {number}", "measurement")
    values = values.sel(measurement=number)
    field = values.isel(snapshot=np.flatnonzero(np.isfinite(values["time"]))[snapshot])
    pv, points, tetrahedra = canvas.pyvista(), data["position"].values, data["element_nodes"].values
    grid = pv.UnstructuredGrid({pv.CellType.TETRA: tetrahedra}, points)
    grid.point_data["real"] = field.values.real
    if data.sizes["compartment"] > 1 and "height" not in data.attrs:  # The inside is hidden.
        normal, middle = canvas.cutting_plane(points)
        grid = grid.clip(normal=normal, origin=middle)
    title = f"Re M at {field['time'].item() / 1e3:g} ms, b = {field['b'].item():.0f} s/mm2"
    plotter = canvas.window()
    plotter.add_mesh(grid, cmap="viridis", ambient=0.3, scalar_bar_args=canvas.colour_bar(title))
    return canvas.finish(plotter, file)


def adc_surface(
    result: Result,
    file: File = None,
    *,
    model: str | None = None,
    sequence: int = 1,
    compartment: int | None = None,
) -> Any:
    """Draw a surface whose radius is the ADC in each direction, with dots at those simulated.

    Args:
        result: A result with six directions or more, or with the model "hadc" or "sta".
        file: An image file to save the scene to.
        model: The model whose ADC is drawn; by default the first that has one in all directions.
        sequence: The number of the sequence, from 1.
        compartment: The number of a compartment; by default, all together.

    Returns:
        The off-screen plotter, with the ADC in µm²/ms.

    Examples:
        >>> result = sd.simulate(case, solver=sd.Solver(models="hadc"))
        >>> round(sd.plot.adc_surface(result).meshes[0]["adc"].min().item(), 2)
        0.14
    """
    pv = canvas.pyvista()
    sphere = pv.Icosphere(nsub=4)
    found = result.interpolate_adc(sphere.points, compartment)
    if sequence not in found["sequence"]:
        raise InputError(f"there is no number {sequence}", "sequence")
    found = found.sel(sequence=sequence).dropna("model")
    models = found["model"].values.tolist()
    if not models:
        raise InputError('this result has no ADC in all directions; it needs six, or "hadc"')
    if model is not None and model not in models:
        raise InputError(f"{model!r} has no surface; {suggest(model, models)}", "model")
    model = model or models[0]
    sphere.point_data["adc"] = radii = 1e3 * found.sel(model=model).values
    sphere.points = sphere.points * np.maximum(radii, 0)[:, None]
    given = (
        result.adc if compartment is None else result.compartment_adc.sel(compartment=compartment)
    )
    given = given.sel(model=model).isel(encoding=given["sequence"].values == sequence)
    dots = np.column_stack([given[f"u{axis}"] * given * 1e3 for axis in "xyz"])
    plotter, bar = canvas.window(), canvas.colour_bar(f"ADC by {model.upper()} (um2/ms)")
    plotter.add_mesh(sphere, cmap="viridis", smooth_shading=True, ambient=0.3, scalar_bar_args=bar)
    balls = pv.PolyData(dots).glyph(
        geom=pv.Sphere(radius=0.02 * radii.max()), scale=False, orient=False
    )
    plotter.add_mesh(balls, color="black")
    return canvas.finish(plotter, file, "um2/ms")
