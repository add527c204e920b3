"""Draw the tissue and its results in space: with PyVista, or flat for a cross-section."""

from typing import Any

import numpy as np

from spindoctor_fx.case.spec import Case
from spindoctor_fx.core.errors import InputError, suggest
from spindoctor_fx.geometry.base import Geometry, shape_of
from spindoctor_fx.geometry.generated import GeneratedShape
from spindoctor_fx.geometry.mesh.mirror import in_frame
from spindoctor_fx.geometry.mesh.sections import level_section
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.plot import canvas, sections
from spindoctor_fx.plot.charts import File, saved
from spindoctor_fx.plot.solids import Scene, all_outermost, by_number
from spindoctor_fx.plot.subject import Source, Subject, subject_of
from spindoctor_fx.result import Result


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
    if isinstance(given, Geometry) and isinstance(shape, GeneratedShape):
        centres, radii = (given.scale * lengths for lengths in shape.round_cells())
        height = shape.height and given.scale * shape.height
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
    nested = np.sum(np.linalg.norm(centres - centres[radii.argmax()], axis=1) < radii.max()) > 1
    style = {"smooth_shading": True, "split_sharp_edges": True, "opacity": 0.4 if nested else 1}
    plotter = canvas.window()
    plotter.add_mesh(shapes, **style, **by_number(numbers, "cell"))
    return canvas.finish(plotter, file)


def surfaces(source: Source, file: File = None, *, flat: bool | None = None) -> Any:
    """Draw the walls and membranes. Cells that hide others are cut open; the ECS is see-through.

    Args:
        source: A result, or a case to mesh.
        file: An image file to save the scene to.
        flat: Whether to draw the cross-section; by default only that of a 2D image or mesh.

    Returns:
        The off-screen plotter, or if flat a Matplotlib figure; with lengths in µm.

    Examples:
        >>> sd.plot.surfaces(result).meshes[0].bounds.z_max
        5.0
        >>> sd.plot.surfaces(result, flat=True).axes[0].get_xlabel()
        'x (µm)'
    """
    subject = subject_of(source)
    if subject.is_flat(flat):
        return saved(sections.tissue(subject.section(), subject.downward, edges=False), file)
    scene = Scene(subject.solid())
    closed = not subject.prisms and scene.hides_cells()
    (scene.draw_open if closed else scene.draw)(~scene.around)
    if subject.frame is not None and not (subject.prisms or subject.deformed):
        scene.outline(subject.frame)
    elif scene.around.any():
        scene.draw(scene.around, opacity=0.2)
    return canvas.finish(scene.plotter, file)


def mesh(
    source: Source, file: File = None, *, compartments: Any = None, flat: bool | None = None
) -> Any:
    """Draw the elements of the mesh.

    Args:
        source: A result, or a case to mesh.
        file: An image file to save the scene to.
        compartments: The numbers of those to draw; by default all, cut open if any is hidden.
        flat: Whether to draw the cross-section; by default only that of a 2D image or mesh.

    Returns:
        The off-screen plotter, or if flat a Matplotlib figure; with lengths in µm.

    Examples:
        >>> set(sd.plot.mesh(result, compartments=[1]).meshes[0]["compartment"].tolist())
        {1}
    """
    subject = subject_of(source)
    whole = subject.section() if subject.is_flat(flat) else subject.solid()
    kept = np.isin(whole.tags, list(whole.labels) if compartments is None else compartments)
    if not kept.any():
        raise InputError(f"the mesh has none of {compartments}", "compartments")
    if whole.dimension == 2:
        part = TaggedMesh.compact(whole.points, whole.cells[kept], whole.tags[kept], whole.labels)
        return saved(sections.tissue(part, subject.downward, edges=True), file)
    scene = Scene(whole)
    if compartments is None and len(whole.labels) > 1 and not subject.prisms:
        centres, framed = whole.points[whole.corners].mean(axis=1), subject.frame is not None
        normal, middle = canvas.cutting_plane(centres)
        hidden = scene.hides_cells()
        if framed or hidden or not all_outermost(whole):
            kept = ((centres - middle) @ normal <= 0) | (~scene.around & (framed and not hidden))
    scene.draw(kept)
    return canvas.finish(scene.plotter, file)


def magnetization(
    result: Result,
    file: File = None,
    *,
    measurement: int | None = None,
    snapshot: int = -1,
    flat: bool | None = None,
) -> Any:
    """Draw the real part of the magnetization of one measurement.

    Args:
        result: A result that was computed with `Output(fields=...)`.
        file: An image file to save the scene to.
        measurement: The number of the measurement, from 1; by default that with the greatest b.
        snapshot: The index of the stored time, from 0; by default the last.
        flat: Whether to draw the cross-section; by default only that of a 2D image or mesh.

    Returns:
        The off-screen plotter, or if flat a Matplotlib figure; with lengths in µm.

    Examples:
        >>> result = sd.simulate(case, output=sd.Output(fields=True))
        >>> round(sd.plot.magnetization(result, measurement=1).meshes[0]["real"].item(0), 6)
        1.0
    """
    data, values, subject = result.dataset, result.magnetization, Subject(result)
    values = values.isel(measurement=np.isfinite(values["time"].values).any(axis=1))
    number = measurement or int(values["measurement"][values["b"].values.argmax()])
    if number not in values["measurement"]:
        raise InputError(f"there is no field of number {number}", "measurement")
    values = values.sel(measurement=number)
    field = values.isel(snapshot=np.flatnonzero(np.isfinite(values["time"]))[snapshot])
    title = f"Re M at {field['time'].item() / 1e3:g} ms, b = {field['b'].item():.0f} s/mm2"
    points, cells, tags = (
        data[n].values for n in ("position", "element_nodes", "element_compartment")
    )
    if subject.mirrored and subject.frame is not None:
        kept = in_frame(points, cells, subject.frame)
        cells, tags = cells[kept], tags[kept]
    if subject.is_flat(flat):
        labels = dict(zip(data["compartment"].values.tolist(), data["label"].values, strict=True))
        section = level_section(TaggedMesh(points, cells, tags, labels))
        level = round(points[section.cells[0, 0], 2], 6) + 0
        title = f"{title[:-1]}²" + f", z = {level:.3g} µm" * subject.cylinders
        return saved(sections.field(section, field.values.real, title, subject.downward), file)
    pv, plotter = canvas.pyvista(), canvas.window()
    used, cells = np.unique(cells, return_inverse=True)
    grid = pv.UnstructuredGrid({pv.CellType.TETRA: cells.reshape(-1, 4)}, points[used])
    grid.point_data["real"] = field.values.real[used]
    if data.sizes["compartment"] > 1 and "height" not in data.attrs:  # The inside is hidden.
        normal, middle = canvas.cutting_plane(grid.points)
        grid = grid.clip(normal=normal, origin=middle)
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
