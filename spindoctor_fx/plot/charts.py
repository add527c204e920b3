"""Draw two-dimensional charts with Matplotlib."""

import os
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.patches import Patch

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError, legible
from spindoctor_fx.plot import sweep_charts
from spindoctor_fx.plot.colours import MOST_ENTRIES, add_legend, entries, label_colours
from spindoctor_fx.plot.panels import (
    first_of,
    grid,
    legend_above,
    log_scale,
    noted,
    sequence_styles,
)
from spindoctor_fx.plot.shells import by_sequence, shell_means
from spindoctor_fx.result import Result, check_sweep

type File = str | os.PathLike[str] | None

_MODELS = {"btpde": "BTPDE, fitted", "hadc": "HADC", "sta": "STA", "karger": "Kärger, fitted"}
_DOTS = "#303030"
_MOST_BARS = 16
_MOST_PANELS = 6


def saved(figure: Figure, file: File) -> Figure:
    """Save a figure, if a file is given, and return it."""
    if file is not None:
        figure.savefig(file)
    return figure


def _largest(result: Result, most: int) -> xr.Dataset:
    """Return the results by label; of too many labels, those with the greatest volumes."""
    data = result.by_label
    return data.isel(label=np.sort(np.argsort(-data["volume"].values, kind="stable")[:most]))


def _which(result: Result, shown: int) -> str:
    count = result.by_label.sizes["label"]
    return "label" if shown == count else f"the {shown} largest of {count:,} labels"


def _name_bars(axes: Any, names: list[str]) -> None:
    longest = max(len(line) for name in names for line in name.split("\n"))
    slanted = {"rotation": 45, "ha": "right"} if longest * len(names) > 65 else {}
    axes.set_xticks(np.arange(len(names)), names, parse_math=False, **slanted)


def _dots(axes: Any, groups: list[Floats], middles: Floats, width: float) -> None:
    """Spread each group's values evenly over its bar, in rising order."""
    for values, middle in zip(groups, middles, strict=False):
        places = middle + 0.9 * width * ((np.arange(len(values)) + 0.5) / len(values) - 0.5)
        axes.plot(places, np.sort(values), ".", color=_DOTS, markersize=2)


def signal(result: Result | xr.Dataset, file: File = None) -> Figure:
    """Plot the attenuation against b, in s/mm². With several directions, the line is their mean.

    Args:
        result: The result to draw; or a sweep, whose first parameter gives the colours.
        file: A file to save the figure to, in the format that its name ends in.

    Returns:
        The figure.

    Examples:
        >>> sd.plot.signal(result).axes[0].lines[0].get_xdata().tolist()
        [0.0, 1000.0]
    """
    if isinstance(result, xr.Dataset):
        check_sweep(result)
        return saved(sweep_charts.signal(result, sweep_charts.changing(result)[0]), file)
    figure, [axes] = grid()
    data, groups = result.dataset, by_sequence(result.dataset)
    alone = "karger_signal" in data and "signal" not in data
    values, b = (result.karger if alone else result).attenuation.values, data["b"].values
    for number, style in sequence_styles(figure, list(groups)).items():
        shells, own, colour = groups[number], data["sequence"].values == number, style["color"]
        axes.plot(*shell_means(shells, values), "o-", markersize=4, **style)
        if "karger_attenuation" in data:
            label = "Kärger model" if number == 1 else None
            means = shell_means(shells, data["karger_attenuation"].values)
            axes.plot(*means, "x:", color=colour, label=label)
        if own.sum() > len(shells):
            axes.plot(b[own], values[own], ".", color=colour, alpha=0.3, markersize=4, zorder=1)
    strongest = groups[data["sequence"].values[b.argmax()]]
    free = np.array(shell_means(strongest, data["free_attenuation"].values))
    free = np.insert(free, 0, [0, 1], axis=1) if free[0, 0] else free
    axes.plot(*free, "k--", linewidth=1, label="free diffusion")
    log_scale(axes, float(np.nanmin(values, initial=1)))
    legend_above(figure, axes)
    return saved(figure, file)


def labels(result: Result, file: File = None) -> Figure:
    """Plot each label's volume fraction, mean ADC in µm²/ms, and mean attenuation against b.

    The means are over the directions. Of more than 12 labels, the largest are shown; of more
    than four sequences the first, with a note.

    Args:
        result: The result to draw.
        file: A file to save the figure to, in the format that its name ends in.

    Returns:
        The figure.

    Examples:
        >>> [bar.get_height().item() for bar in sd.plot.labels(result).axes[0].patches]
        [1.0]
    """
    data = _largest(result, MOST_ENTRIES)
    colours = label_colours(names := data["label"].values.tolist())
    curves = data.get("attenuation", data.get("karger_attenuation"))
    figure = Figure(figsize=(6.4, 3.2 if curves is None else 6), dpi=150, layout="constrained")
    layout: Any = [["volume", "adc"], *[["signal", "signal"]] * (curves is not None)]
    panels, fills = figure.subplot_mosaic(layout), [colours[name] for name in names]
    first = data["adc"].isel(model=0, encoding=data["encoding_sequence"].values == 1)
    heights = {"volume": data["volume_fraction"], "adc": 1e3 * first.mean("encoding")}
    for key, values in heights.items():
        panels[key].bar(np.arange(len(names)), values.values, color=fills)
        panels[key].set(xticks=[], xlabel=_which(result, len(names)))
    panels["volume"].set_ylabel("volume fraction")
    panels["adc"].set_ylabel("ADC (µm²/ms)")
    panels["adc"].set_title(f"{_MODELS[first['model'].item()]}; sequence 1", size=10)
    marks = {name: Patch(color=tuple(colours[name])) for name in names}
    if curves is not None:
        axes, least = panels["signal"], 1.0
        styles = ["o-", "s--", "^:", "v-."]
        groups = by_sequence(result.dataset)
        noted(figure, first_of(len(styles), len(groups), "sequences"))
        for (number, own), style in zip(groups.items(), styles, strict=False):
            for values, fill in zip(curves.values.T, fills, strict=True):
                shells, means = shell_means(own, values)
                axes.plot(shells, means, style, color=fill, markersize=4)
                least = np.fmin.reduce(means, initial=least)
            axes.plot([], [], style, color="k", markersize=4, label=f"sequence {number}")
        log_scale(axes, least)
        axes.legend(frameon=False, title=None if "attenuation" in data else "Kärger model")
    for panel in panels.values():
        panel.spines[["top", "right"]].set_visible(False)
    add_legend(figure, entries(marks, None))
    return saved(figure, file)


def adc(result: Result, file: File = None) -> Figure:
    """Plot the ADC, in µm²/ms, by compartment and model, in each sequence's first direction.

    Of more than 16 compartments, the bars are those of the labels, and dots those of compartments.
    A note says what is left out: other directions, and sequences beyond the sixth.

    Args:
        result: The result to draw.
        file: A file to save the figure to, in the format that its name ends in.

    Returns:
        The figure.

    Examples:
        >>> sd.plot.adc(result).axes[0].get_title()
        'sequence 1, direction (1.00, 0.00, 0.00)'
    """
    return saved(adc_bars(result, False, _MOST_PANELS), file)


def adc_bars(result: Result, averaged: bool, most: int) -> Figure:
    """Plot the ADCs of the first sequences: in one direction, or `averaged` over all."""
    data = result.dataset
    values, kinds = result.compartment_adc.values, map(legible, data["label"].values.tolist())
    names = [f"{n}\n{label}" for n, label in zip(data["compartment"].values, kinds, strict=True)]
    if pooled := len(names) > _MOST_BARS:
        shown = _largest(result, _MOST_BARS)
        values, names = (
            shown["adc"].values,
            [legible(n, 20) for n in shown["label"].values.tolist()],
        )
    values = 1e3 * np.concatenate([values, result.adc.values[..., None]], axis=2)
    known = np.isfinite(result.adc.values).any(axis=1)
    if not known.any():
        raise InputError("this result has no ADC; it needs a b-value above 0")
    numbers = data["encoding_sequence"].values
    owns = [np.flatnonzero(numbers == number) for number in np.unique(numbers)[:most]]
    figure, panels = grid(len(owns), 1, 2.6 if len(owns) == 1 else 1.5, sharex=True)
    places, width = np.arange(len(names) + 1), 0.8 / known.sum()
    for axes, own in zip(panels, owns, strict=True):
        index = own if averaged else own[:1]
        for slot, model in enumerate(np.flatnonzero(known)):
            label = _MODELS[data["model"].values[model]]
            middles = places - 0.4 + (slot + 0.5) * width
            axes.bar(middles, values[model, index].mean(axis=0), width, label=label)
            if pooled:
                each = 1e3 * result.compartment_adc.values[model, index].mean(axis=0)
                groups = [each[data["label"].values == name] for name in shown["label"].values]
                _dots(axes, groups, middles, width)
        axes.axhline(1e3 * data["free_adc"].item(), color="k", ls="--", lw=1, label="free, mean")
        head = result.adc.isel(encoding=own[0])
        direction = ", ".join(f"{head[f'u{axis}'].item():.2f}" for axis in "xyz")
        where = f"mean of {len(index)} directions" if len(index) > 1 else f"direction ({direction})"
        where = where if any(head[f"u{axis}"] for axis in "xyz") else "all orientations"
        axes.set_title(f"sequence {head['sequence'].item()}, {where}", size=10)
        axes.set_ylabel("ADC (µm²/ms)")
    _name_bars(panels[-1], [*names, "all"])
    panels[-1].set_xlabel(_which(result, len(names)) if pooled else "compartment")
    if pooled:
        panels[0].plot([], [], ".", color=_DOTS, markersize=4, label="compartments, sorted")
    handles = panels[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=4 if pooled else 5, frameon=False)
    one = "" if averaged else first_of(1, max(map(len, owns)), "directions")
    return noted(figure, first_of(len(owns), data.sizes["sequence_number"], "sequences"), one)


def timing(result: Result, file: File = None) -> Figure:
    """Plot the seconds of each phase of a run, and of each measurement against its gradient.

    Args:
        result: The result to draw.
        file: A file to save the figure to, in the format that its name ends in.

    Returns:
        The figure.

    Examples:
        >>> [label.get_text() for label in sd.plot.timing(result).axes[0].get_yticklabels()][:3]
        ['mesh', 'assemble', 'solve']
    """
    data, phases = result.dataset, result.run["seconds"]
    figure, panels = grid(1 + ("seconds" in data), 1, 2.2)
    panels[0].bar_label(panels[0].barh(list(phases), list(phases.values())), fmt=" %.2g s")
    panels[0].set(xlabel="time (s)", ylim=(len(phases) - 0.5, -0.5))
    panels[0].set_title(
        f"{result.run['unknowns']:,} unknowns, {result.run['ranks']} rank(s)", size=10
    )
    if "seconds" in data:
        for number, style in sequence_styles(figure, list(by_sequence(data))).items():
            own = data["sequence"].values == number
            panels[1].plot(data["g"].values[own], data["seconds"].values[own], "o", ms=4, **style)
        panels[1].set(xlabel="gradient amplitude (T/m)", ylabel="time to solve (s)", ylim=(0, None))
        legend_above(figure, panels[1])
    return saved(figure, file)
