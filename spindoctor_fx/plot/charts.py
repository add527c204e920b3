"""Draw two-dimensional charts with Matplotlib."""

import os
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError, legible
from spindoctor_fx.plot import sweep_charts
from spindoctor_fx.plot.colours import MOST_ENTRIES, add_legend, entries, label_colours
from spindoctor_fx.result import Result, check_sweep

type File = str | os.PathLike[str] | None

_MODELS = {"btpde": "BTPDE, fitted", "hadc": "HADC", "sta": "STA", "karger": "Kärger, fitted"}
_B_LABEL = "b (s/mm²)"
_CURVES = ("attenuation", "karger_attenuation", "free_attenuation")
_DOTS = "#303030"
_MOST_BARS = 16
_MOST_PANELS = 6


def _figure(panels: int = 1, height: float = 3.8, share: bool = False) -> tuple[Figure, Any]:
    figure = Figure(figsize=(6.4, 0.8 + (height - 0.8) * panels), dpi=150, layout="constrained")
    axes = figure.subplots(panels, squeeze=False, sharex=share)[:, 0]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
    return figure, axes


def saved(figure: Figure, file: File) -> Figure:
    """Save a figure, if a file is given, and return it."""
    if file is not None:
        figure.savefig(file)
    return figure


def _by_sequence(data: xr.Dataset) -> list[tuple[int, xr.Dataset]]:
    numbers = data["sequence"].values
    return [(n, data.isel(measurement=numbers == n)) for n in np.unique(numbers).tolist()]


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


def _shell_means(b: Floats, values: Floats) -> tuple[Floats, Floats]:
    """Return the distinct b-values, and the mean of the values at each."""
    shells, shell = np.unique(b.round(), return_inverse=True)
    return shells, np.bincount(shell, values) / np.bincount(shell)


def _log_scale(axes: Any, least: float) -> None:
    lowest = max(least, 1e-4)
    axes.set(xlabel=_B_LABEL, ylabel="S / S(b = 0)", yscale="log", ylim=(lowest / 2, 1.1))
    axes.yaxis.set_major_formatter("{x:g}")
    if lowest > 0.2:
        axes.yaxis.set_minor_formatter("{x:g}")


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
    figure, [axes] = _figure()
    data = result.dataset
    alone = "karger_signal" in data and "signal" not in data
    data = data.assign(attenuation=(result.karger if alone else result).attenuation)
    groups = _by_sequence(data[[name for name in _CURVES if name in data]])
    for number, part in groups:
        shells = np.unique(part["b"].values.round())
        means = {name: _shell_means(part["b"].values, part[name].values)[1] for name in part}
        label = f"sequence {number}" if number <= 10 else None
        [line] = axes.plot(shells, means["attenuation"], "o-", markersize=4, label=label)
        if "karger_attenuation" in part:
            label = "Kärger model" if number == 1 else None
            axes.plot(
                shells, means["karger_attenuation"], "x:", color=line.get_color(), label=label
            )
        if number == 1:
            free = (shells, means["free_attenuation"])
        if part.sizes["measurement"] > len(shells):
            axes.plot(part["b"], part["attenuation"], ".", color=line.get_color(), alpha=0.3)
    axes.plot(*free, "k--", linewidth=1, label="free diffusion")
    _log_scale(axes, float(data["attenuation"].min()))
    axes.legend(frameon=False)
    return saved(figure, file)


def labels(result: Result, file: File = None) -> Figure:
    """Plot each label's volume fraction, mean ADC in µm²/ms, and mean attenuation against b.

    The means are over the directions. Of more than 12 labels, the largest are shown.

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
        for (number, part), style in zip(_by_sequence(curves.to_dataset()), styles, strict=False):
            for values, fill in zip(part[curves.name].values.T, fills, strict=True):
                shells, means = _shell_means(part["b"].values, values)
                axes.plot(shells, means, style, color=fill, markersize=4)
                least = np.fmin.reduce(means, initial=least)
            axes.plot([], [], style, color="k", markersize=4, label=f"sequence {number}")
        _log_scale(axes, least)
        axes.legend(frameon=False, title=None if "attenuation" in data else "Kärger model")
    for panel in panels.values():
        panel.spines[["top", "right"]].set_visible(False)
    add_legend(figure, entries(marks, None))
    return saved(figure, file)


def adc(result: Result, file: File = None) -> Figure:
    """Plot the ADC, in µm²/ms, by compartment and model, in each sequence's first direction.

    Of more than 16 compartments, the bars are those of the labels, and dots those of compartments.

    Args:
        result: The result to draw.
        file: A file to save the figure to, in the format that its name ends in.

    Returns:
        The figure.

    Examples:
        >>> sd.plot.adc(result).axes[0].get_title()
        'sequence 1, direction (1.00, 0.00, 0.00)'
    """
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
    firsts = np.unique(data["encoding_sequence"].values, return_index=True)[1][:_MOST_PANELS]
    figure, panels = _figure(len(firsts), 3.2, share=True)
    places, width = np.arange(len(names) + 1), 0.8 / known.sum()
    for axes, index in zip(panels, firsts, strict=True):
        for slot, model in enumerate(np.flatnonzero(known)):
            label = _MODELS[data["model"].values[model]]
            middles = places - 0.4 + (slot + 0.5) * width
            axes.bar(middles, values[model, index], width, label=label)
            if pooled:
                each = 1e3 * result.compartment_adc.values[model, index]
                groups = [each[data["label"].values == name] for name in shown["label"].values]
                _dots(axes, groups, middles, width)
        axes.axhline(1e3 * data["free_adc"].item(), color="k", ls="--", lw=1, label="free, mean")
        head = result.adc.isel(encoding=index)
        direction = ", ".join(f"{head[f'u{axis}'].item():.2f}" for axis in "xyz")
        axes.set_title(f"sequence {head['sequence'].item()}, direction ({direction})", size=10)
        axes.set_ylabel("ADC (µm²/ms)")
    _name_bars(panels[-1], [*names, "all"])
    panels[-1].set_xlabel(_which(result, len(names)) if pooled else "compartment")
    if pooled:
        panels[0].plot([], [], ".", color=_DOTS, markersize=4, label="compartments, sorted")
    handles = panels[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper center", ncols=4 if pooled else 5, frameon=False)
    return saved(figure, file)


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
    figure, panels = _figure(1 + ("seconds" in data), 3)
    panels[0].bar_label(panels[0].barh(list(phases), list(phases.values())), fmt=" %.2g s")
    panels[0].set(xlabel="time (s)", ylim=(len(phases) - 0.5, -0.5))
    panels[0].set_title(
        f"{result.run['unknowns']:,} unknowns, {result.run['ranks']} rank(s)", size=10
    )
    if "seconds" in data:
        for number, part in _by_sequence(data[["seconds"]])[:10]:
            panels[1].plot(part["g"], part["seconds"], "o", ms=4, label=f"sequence {number}")
        panels[1].set(xlabel="gradient amplitude (T/m)", ylabel="time to solve (s)", ylim=(0, None))
        panels[1].legend()
    return saved(figure, file)


def waveform(result: Result, file: File = None) -> Figure:
    """Plot the effective gradient of each sequence's strongest measurement, in mT/m against ms.

    Args:
        result: The result to draw.
        file: A file to save the figure to, in the format that its name ends in.

    Returns:
        The figure.

    Examples:
        >>> round(sd.plot.waveform(result).axes[0].lines[0].get_ydata().max())
        120
    """
    data = result.dataset
    times, gradients = data["waveform_time"].values, data["waveform"].values
    figure, panels = _figure(min(len(times), _MOST_PANELS), 2.6, share=True)
    for number, (axes, time, gradient) in enumerate(zip(panels, times, gradients, strict=False), 1):
        shown = gradient[np.isfinite(time)]
        curves = dict(zip("xyz", shown.T, strict=True))
        if np.linalg.matrix_rank(shown, rtol=1e-6) <= 1:
            first = shown[np.abs(shown).any(axis=1).argmax()]
            curves = {"": shown @ first / (np.linalg.norm(first) or 1)}
        for axis, curve in curves.items():
            axes.plot(time[np.isfinite(time)] / 1e3, 1e3 * curve, label=axis)
        if len(curves) > 1:
            axes.legend(frameon=False, ncols=3)
        axes.set_title(f"sequence {number}", size=10)
        axes.set_ylabel("g (mT/m)")
        axes.yaxis.set_major_locator(MaxNLocator(5))
    panels[-1].set_xlabel("time (ms)")
    return saved(figure, file)
