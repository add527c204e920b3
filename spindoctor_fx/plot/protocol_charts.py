"""Chart a result by direction, shell and sequence, for its report."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle
from matplotlib.ticker import MaxNLocator

from spindoctor_fx.case.wording import MODELS
from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import legible
from spindoctor_fx.plot import panels
from spindoctor_fx.plot.shells import (
    Shell,
    by_sequence,
    direction_name,
    directions_of,
    shell_means,
    signal_prefix,
)

_LEAST_SPAN = 0.02
"""A map's colours span at least this attenuation, lest numerical errors look like anisotropy."""


def _attenuation(data: xr.Dataset) -> Floats:
    return data[f"{signal_prefix(data)}attenuation"].values


def _on_disk(vectors: Floats) -> Floats:
    """Project directions or their opposites from the upper hemisphere, keeping areas."""
    upper = np.where(vectors[:, 2:] < 0, -vectors, vectors)
    return np.asarray(upper[:, :2] / np.sqrt(1 + upper[:, 2:]))


def direction_maps(data: xr.Dataset, shells: Sequence[Shell]) -> Figure:
    """Colour the directions of each shell by their attenuations, on a map of the hemisphere."""
    values, places = _attenuation(data), _on_disk(directions_of(data))
    columns = 2 if len(shells) == 4 else min(3, len(shells))
    rows, side = -(-len(shells) // columns), 1.75 if columns == 3 else 2.3
    height = rows * (side + 0.75)
    figure = Figure(figsize=(6.4, height), dpi=150)
    for index, shell in enumerate(shells):
        left = 6.4 * (index % columns + 0.5) / columns - side / 2
        bottom = height - (index // columns + 1) * (side + 0.75)
        axes, bar = (
            figure.add_axes((x / 6.4, y / height, wide / 6.4, high / height))
            for x, y, wide, high in (
                (left, bottom + 0.42, side, side),
                (left + 0.2, bottom + 0.3, side - 0.4, 0.08),
            )
        )
        for radius in np.sqrt(1 - np.cos(np.radians([30, 60, 90]))):
            axes.add_patch(Circle((0, 0), radius, fill=False, color="#c8c8c8", linewidth=0.6))
        own = values[shell.members]
        middle, half = float(own.max() + own.min()) / 2, max(float(np.ptp(own)), _LEAST_SPAN) / 2
        size = float(np.clip(900 * side**2 / len(own), 4, 70))
        x, y = places[shell.members].T
        ends = Normalize(middle - half, middle + half)
        dots = axes.scatter(x, y, size, own, norm=ends, linewidths=0, zorder=2)
        for name, x, y in (("x", 1.17, 0), ("y", 0, 1.17)):
            axes.text(x, y, name, ha="center", va="center", size=8, color="#505050")
        axes.set(xlim=(-1.2, 1.2), ylim=(-1.15, 1.25))
        axes.set_title(f"sequence {shell.sequence}, b = {shell.b:.0f}", size=9, pad=3)
        axes.set_axis_off()
        figure.colorbar(dots, bar, orientation="horizontal", ticks=MaxNLocator(3))
        bar.tick_params(labelsize=8)
    return figure


def direction_curves(data: xr.Dataset, numbers: Sequence[int]) -> Figure:
    """Plot the attenuation against b for each of a few directions, in a panel for each sequence."""
    values, vectors, b = _attenuation(data), directions_of(data), data["b"].values
    figure, each = panels.grid(len(numbers), 2, 3 if len(numbers) <= 2 else 2, sharey=True)
    marks: dict[str, Line2D] = {}
    for index, (number, axes) in enumerate(zip(numbers, each, strict=True)):
        own = data["sequence"].values == number
        for vector in np.unique(vectors[own & (b > 0)], axis=0)[::-1]:
            rows = np.flatnonzero(own & ((vectors == vector).all(axis=1) | (b == 0)))
            rows, name = rows[np.argsort(b[rows])], direction_name(vector)
            colour = marks[name].get_color() if name in marks else f"C{len(marks)}"
            [marks[name]] = axes.plot(b[rows], values[rows], "o-", markersize=4, color=colour)
        panels.log_scale(axes, float(np.nanmin(values, initial=1)))
        axes.set_title(f"sequence {number}", size=10)
        if index % 2:
            axes.set_ylabel("")
    figure.legend(marks.values(), marks, loc="outside upper center", ncols=3, frameon=False)
    return figure


def powder(data: xr.Dataset) -> Figure:
    """Plot each shell's weighted mean against b. One that is no powder average is left hollow."""
    figure, [axes] = panels.grid()
    values, b = data[f"shell_{signal_prefix(data)}attenuation"].values, data["shell_b"].values
    numbers, sound = data["shell_sequence"].values, data["shell_is_powder"].values == 1
    for number, style in panels.sequence_styles(figure, np.unique(numbers).tolist()).items():
        own = numbers == number
        axes.plot(b[own], values[own], "o-", markersize=5, **style)
        hollow = {"color": style["color"], "markerfacecolor": "white", "markersize": 5}
        axes.plot(b[own & ~sound], values[own & ~sound], "o", **hollow)
    if not sound.all():
        axes.plot([], [], "ko", markerfacecolor="white", label="too few directions")
    panels.log_scale(axes, float(np.nanmin(values, initial=1)))
    panels.legend_above(figure, axes)
    return figure


def adc_by_sequence(data: xr.Dataset) -> Figure:
    """Plot the ADC of the whole tissue, with a dot for each direction, sequence and model."""
    figure, [axes] = panels.grid()
    numbers, models = data["encoding_sequence"].values, data["model"].values.tolist()
    width = 0.8 / len(models)
    for slot, (model, values) in enumerate(zip(models, 1e3 * data["adc"].values, strict=True)):
        places = np.empty(len(values))
        for number in np.unique(numbers):
            own = np.flatnonzero(numbers == number)
            steps = slot + 0.1 + 0.8 * (np.arange(len(own)) + 0.5) / len(own)
            places[own[np.argsort(values[own])]] = number - 0.4 + width * steps
        size = float(np.clip(40 / len(values) ** 0.5, 2, 6))
        axes.plot(places, values, "o", markersize=size, label=MODELS[model])
    axes.axhline(1e3 * data["free_adc"].item(), color="k", ls="--", lw=1, label="free, mean")
    axes.set(xlabel="sequence", ylabel="ADC (µm²/ms)", xlim=(0.5, numbers.max() + 0.5))
    axes.set_ylim(min(0, axes.get_ylim()[0]), 1.05 * axes.get_ylim()[1])
    axes.xaxis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))
    panels.legend_above(figure, axes)
    return figure


def derivatives(data: xr.Dataset, names: Sequence[str]) -> Figure:
    """Plot the derivatives by these parameters against b. Lines are means over the directions."""
    figure, each = panels.grid(len(names), 2, 3 if len(names) == 1 else 2.2)
    groups, b = by_sequence(data), data["b"].values
    styles = panels.sequence_styles(figure, list(groups))
    for name, axes in zip(names, each, strict=True):
        values = data["derivative"].sel(parameter=name).values
        for number, shells in groups.items():
            axes.plot(*shell_means(shells, values), "o-", markersize=4, **styles[number])
            own = data["sequence"].values == number
            axes.plot(b[own], values[own], ".", color=styles[number]["color"], alpha=0.3)
        axes.set_title(f"by {legible(name)}", size=10, parse_math=False)
        axes.set_xlabel(panels.B_LABEL)
    panels.legend_above(figure, each[0])
    return figure
