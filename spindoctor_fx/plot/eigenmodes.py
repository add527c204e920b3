"""Draw the Laplace eigenvalues and their modes."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh
from spindoctor_fx.plot import canvas, sections
from spindoctor_fx.plot.charts import File, saved
from spindoctor_fx.plot.subject import Subject
from spindoctor_fx.result import Result

_USUAL, _MOST = 12, 48
_COLOURS = "coolwarm"

_THIN = 0.05
"""A solid that fills less of its box, as a neuron does, hides nothing and is not cut open."""


def eigenvalues(result: Result, file: File = None) -> Figure:
    """Plot the length scale of each Laplace eigenvalue above 0, in µm, against its number.

    Args:
        result: A result that was computed with `Output(eigenvalues=...)`.
        file: A file to save the figure to, in the format that its name ends in.

    Returns:
        The figure.

    Examples:
        >>> result = sd.simulate(case, output=sd.Output(eigenvalues=4))
        >>> sd.plot.eigenvalues(result).axes[0].lines[0].get_ydata().round(1).tolist()
        [6.8, 6.8, 4.1]
    """
    rates = result.eigenvalues
    shown, zeros = rates[rates > 0], int((rates == 0).sum())
    figure = Figure(figsize=(6.4, 3.4), dpi=150, layout="constrained")
    axes = figure.subplots()
    axes.plot(shown["mode"].values, shown["length_scale"].values, "o", ms=4)
    part = " of the cross-section" * int(rates.attrs["dimension"] == 2)
    axes.set(xlabel=f"mode{part}", ylabel="length scale (µm)", xlim=(0, len(rates) + 1))
    if len(shown) and shown[-1] > 400 * shown[0]:
        axes.set_yscale("log")
    else:
        axes.set_ylim(bottom=0)
    axes.set_title(f"not shown: {zeros:,} with λ = 0, whose length is infinite", size=10)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    axes.spines[["top", "right"]].set_visible(False)
    axes.grid(alpha=0.25)
    return saved(figure, file)


def _chosen(rates: xr.DataArray, numbers: int | Sequence[int] | None) -> list[int]:
    known = rates["mode"].values
    if numbers is None:
        return list((known[rates.values > 0] if rates.any() else known)[:_USUAL].tolist())
    wanted = np.ravel(numbers).tolist()
    if not 0 < len(wanted) <= _MOST or not all(number in known.tolist() for number in wanted):
        raise InputError(f"give up to {_MOST} numbers from 1 to {len(known)}", "numbers")
    return [int(number) for number in wanted]


def _flat(panels: Any, mesh: TaggedMesh, values: Floats, downward: bool) -> None:
    walls, width = sections.wall_path(mesh), float(np.clip(4 / len(mesh.labels) ** 0.5, 0.1, 0.6))
    style = {"shading": "gouraud", "cmap": _COLOURS, "vmin": -1, "vmax": 1, "rasterized": True}
    for axes, own in zip(panels, values, strict=False):
        axes.tripcolor(*mesh.points.T, own, triangles=mesh.cells, **style)
        sections.add_lines(axes, walls, width)
        axes.set_aspect(1)
        axes.yaxis.set_inverted(downward)


def _cut_open(panels: Any, mesh: TaggedMesh, values: Floats) -> None:
    """Render a solid once for each mode, without the corner that is nearest to the camera."""
    pv, plotter = canvas.pyvista(), canvas.window()
    grid = pv.UnstructuredGrid({pv.CellType.TETRA: mesh.cells}, mesh.points)
    grid.point_data["modes"] = np.column_stack([*values, values[0]])  # One alone has no columns.
    if abs(grid.volume) > _THIN * np.ptp(mesh.points, axis=0).prod():
        middle = np.array(grid.center) + 1e-4 * grid.length * np.sign(canvas.VIEW)
        parts = []
        for normal in np.diag(np.sign(canvas.VIEW)):
            if grid.n_cells:
                parts.append(grid.clip(normal, origin=middle, invert=True))
                grid = grid.clip(normal, origin=middle, invert=False)
    else:
        parts = [grid]
    surfaces = [part.extract_surface(algorithm=None) for part in parts if part.n_cells]
    surface = pv.merge(surfaces, merge_points=False)
    columns = np.array(surface.point_data["modes"])
    plotter.window_size = (600, 600)
    for index, axes in enumerate(panels[: len(values)]):
        style = {"cmap": _COLOURS, "clim": (-1, 1), "ambient": 0.35, "diffuse": 0.7}
        plotter.add_mesh(
            surface.copy(), scalars=columns[:, index], name="mode", show_scalar_bar=False, **style
        )
        plotter.view_vector(canvas.VIEW, (0, 0, 1))
        plotter.render()
        image = plotter.screenshot(return_img=True)
        rows, across = (np.flatnonzero((image < 250).any(axis=(i, 2))) for i in (1, 0))
        axes.imshow(
            image[rows[0] : rows[-1] + 1, across[0] : across[-1] + 1] if len(rows) else image
        )
    plotter.close()


def modes(
    result: Result, file: File = None, *, numbers: int | Sequence[int] | None = None
) -> Figure:
    """Draw Laplace eigenfunctions side by side: flat for a cross-section, cut open for a solid.

    Args:
        result: A result that was computed with `Output(eigenvalues=...)`; under MPI, on rank 0.
        file: A file to save the figure to, in the format that its name ends in.
        numbers: The numbers of the modes, from 1; by default the first 12 with eigenvalues above 0.

    Returns:
        The figure, whose title says which of the modes it shows.

    Examples:
        >>> result = sd.simulate(case, output=sd.Output(eigenvalues=4))
        >>> sd.plot.modes(result, numbers=[2, 4]).axes[1].get_title()
        'mode 4: 4.11 µm'
    """
    rates, data = result.eigenvalues, result.dataset
    if "eigenfunction" not in data:
        raise InputError("only rank 0 has the modes; draw them there")
    chosen = _chosen(rates, numbers)
    values = data["eigenfunction"].sel(mode=chosen).values
    values = values / np.abs(values).max(axis=1, keepdims=True)
    labels = dict(zip(data["compartment"].values.tolist(), data["label"].values, strict=True))
    names = ("position", "element_nodes", "element_compartment")
    points, cells, tags = (data[f"mode_{name}"].values for name in names)
    mesh, sides = TaggedMesh(points, cells, tags, labels), np.ptp(points, axis=0)
    columns = min(len(chosen), 4 if len(chosen) <= 16 else 6)
    rows, side = math.ceil(len(chosen) / columns), 2.2 if columns > 2 else 3.2
    tall = float(np.clip(sides[1] / sides[0], 0.3, 1.5)) if mesh.dimension == 2 else 1
    size = (max(6.4, side * columns), 1.1 + rows * (0.3 + side * tall))
    figure = sections.FlatFigure(figsize=size, dpi=150, layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False).ravel()
    if mesh.dimension == 2:
        _flat(panels, mesh, values, Subject(result).downward)
    else:
        _cut_open(panels, mesh, values)
    for axes in panels:
        axes.set_axis_off()
    for axes, number in zip(panels, chosen, strict=False):
        length = rates["length_scale"].sel(mode=number).item()
        words = f"{length:.3g} µm" if np.isfinite(length) else "λ = 0"
        axes.set_title(f"mode {number}: {words}", size=10)
    extent, kind = " × ".join(f"{s:.3g}" for s in sides), ("cross-section", "solid")[len(sides) - 2]
    figure.suptitle(
        f"{len(chosen)} of {len(rates):,} modes and their length scales; {kind} of {extent} µm",
        size=10,
    )
    bar = ScalarMappable(Normalize(-1, 1), _COLOURS)
    title = "eigenfunction / its greatest value"
    figure.colorbar(bar, ax=panels, location="bottom", label=title, shrink=0.5, aspect=35, pad=0.02)
    return saved(figure, file)
