"""Chart the ADC and the kurtosis against time, and the recovery after a filter."""

import textwrap
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import InputError, legible, suggest
from spindoctor_fx.io.times.dependence import MEAN, direction_names
from spindoctor_fx.plot.charts import File, saved
from spindoctor_fx.result import Result

_AXES = {
    "diffusion_time": ("diffusion time (ms)", 1e-3),
    "frequency": ("frequency (Hz)", 1),
    "mixing_time": ("mixing time (ms)", 1e-3),
}
_MODELS = {
    "btpde": ("Bloch-Torrey", "o", "-"),
    "hadc": ("HADC", "+", "--"),
    "sta": ("STA", "1", "-."),
    "karger": ("Kärger", "x", ":"),
}
_MOST_CURVES = 10
"""There are so many colours."""


def _panels(rows: int, columns: int, entries: int) -> tuple[Figure, Any]:
    size = (max(6.4, 4.2 * columns), 0.6 + 2.6 * rows + 0.2 * entries)
    figure = Figure(figsize=size, dpi=150, layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False, sharex="col", sharey="row")
    for axes in panels.ravel():
        axes.spines[["top", "right"]].set_visible(False)
        axes.grid(alpha=0.25)
    return figure, panels


def _finish(figure: Figure, entries: list[tuple[str, Line2D]], notes: list[str]) -> None:
    """Put the legend above the panels, and below them what they do not show."""
    texts, handles = zip(*entries, strict=True)
    figure.legend(handles, texts, loc="outside upper left", frameon=False, fontsize=8)
    if notes:
        words = textwrap.fill(" ".join(notes), int(16 * figure.get_figwidth()))
        figure.supxlabel(words, size=8, color="#505050", parse_math=False)


def _time_axis(axes: Any, axis: str, values: Floats) -> None:
    axes.set_xlabel(_AXES[axis][0])
    if values.max() > 20 * values.min():
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter("{x:g}")
    else:
        axes.set_xlim(left=0)


def _model_entries(models: list[str]) -> list[tuple[str, Line2D]]:
    return [
        (name, Line2D([], [], color="k", marker=marker, ls=style, ms=4, lw=1))
        for name, marker, style in map(_MODELS.__getitem__, models)
    ]


def _numbers(rows: xr.Dataset) -> str:
    return ", ".join(map(str, np.unique(rows["sequence"].values)))


def _curve_name(family: str, direction: str) -> str:
    words = "mean over directions" if direction == MEAN else f"along {direction}"
    return f"{family}; {words}".replace("delta", "δ").replace("^2", "²")


def time_dependence(result: Result, file: File = None, *, label: str | None = None) -> Figure:
    """Plot the ADC, in µm²/ms, and the kurtosis against diffusion time, frequency or mixing time.

    A curve is one family of sequences in one direction, or their mean with the range shaded.
    A note under the chart names what it leaves out.

    Args:
        result: A result whose sequences have several times.
        file: A file to save the figure to, in the format that its name ends in.
        label: A label whose ADC to draw; by default, the ADC of all compartments together.

    Returns:
        The figure.

    Examples:
        >>> pulses = [sd.PGSE(small_delta="3 ms", big_delta=big) for big in ("6 ms", "21 ms")]
        >>> result = sd.simulate(case, protocol=case.protocol.replace(sequences=pulses))
        >>> sd.plot.time_dependence(result).axes[0].lines[0].get_xdata().tolist()
        [5.0, 20.0]
    """
    data, notes = result.time_dependence, list[str]()
    if label is not None:
        if label not in (labels := data["label"].values.tolist()):
            raise InputError(f"there is no {label!r}; {suggest(label, labels)}", "label")
        unknown = np.nan * data["adc"]
        data = data.assign(adc=data["label_adc"].sel(label=label, drop=True), kurtosis=unknown)
        data = data.assign(adc_min=unknown, adc_max=unknown)
    timed = np.isfinite([data[axis].values for axis in _AXES]).any(axis=0)
    if not timed.all():
        notes.append(f"Sequence {_numbers(data.isel(row=~timed))} has no gradient, so no time.")
    keys = list(zip(data["family"].values.tolist(), data["direction"].values.tolist(), strict=True))
    curves: dict[tuple[str, str], list[int]] = {}
    for row in np.flatnonzero(timed).tolist():
        curves.setdefault(keys[row], []).append(row)
    shown = sorted(curves, key=lambda key: len(curves[key]) == 1)[:_MOST_CURVES]
    if len(curves) > len(shown):
        notes.append(f"{len(curves) - len(shown)} more curves are in time_dependence.csv.")
    drawn = data.isel(row=[row for key in shown for row in curves[key]])
    axes = [axis for axis in _AXES if np.isfinite(drawn[axis]).any()]
    quantities = {"adc": 1e3} | ({"kurtosis": 1} if np.isfinite(drawn["kurtosis"]).any() else {})
    models = data["model"].values.tolist()
    for name in quantities:
        known = np.isfinite(drawn[name].values)
        if (gaps := (~known[known.any(axis=1)]).any(axis=0) | ~known.any()).any():
            word = "ADC" if name == "adc" else name
            notes.append(f"Some {word} of sequence {_numbers(drawn.isel(row=gaps))} is unknown.")
    if "kurtosis" not in quantities:
        notes.append("There is no kurtosis" + (" by label." if label else " in this result."))
    figure, panels = _panels(len(quantities), len(axes), len(shown) + len(models))
    entries = []
    for number, key in enumerate(shown):
        own, colour = data.isel(row=curves[key]), f"C{number}"
        column = next(i for i, axis in enumerate(axes) if np.isfinite(own[axis]).all())
        x = _AXES[axes[column]][1] * own[axes[column]].values
        for panel, (name, factor) in zip(panels[:, column], quantities.items(), strict=True):
            for model, values in zip(models, factor * own[name].values, strict=True):
                _, marker, style = _MODELS[model]
                panel.plot(x, values, marker=marker, ls=style, color=colour, ms=4, lw=1.2)
        if (own["directions"] > 1).any():
            ends = (1e3 * own[name].values[0] for name in ("adc_min", "adc_max"))
            panels[0, column].fill_between(x, *ends, color=colour, alpha=0.12, linewidth=0)
        entries.append((_curve_name(*key), Line2D([], [], color=colour, lw=3)))
    if "sta" in models and np.nanmin(drawn["adc"].values) < 0:
        notes.append("The STA is cut off where it is negative.")
    for panel, axis in zip(panels[-1], axes, strict=True):
        _time_axis(panel, axis, drawn[axis].dropna("row").values)
    title = f"ADC{'' if label is None else ' of ' + legible(label, 20)} (µm²/ms)"
    panels[0, 0].set_ylabel(title, parse_math=False)
    panels[0, 0].set_ylim(0, 1.05 * panels[0, 0].get_ylim()[1])
    if "kurtosis" in quantities:
        panels[1, 0].set_ylabel("kurtosis")
    _finish(figure, entries + _model_entries(models), notes)
    return saved(figure, file)


def exchange(result: Result, file: File = None) -> Figure:
    """Plot the ADC after a filter, over that without, against the mixing time; with the fits.

    Of more than ten series of mixing times, the others are grey and have no entry in the legend.

    Args:
        result: A result with `FEXI` sequences.
        file: A file to save the figure to, in the format that its name ends in.

    Returns:
        The figure.

    Examples:
        >>> block = {"small_delta": "5 ms", "big_delta": "15 ms"}
        >>> block |= {f"filter_{key}": time for key, time in block.items()}
        >>> fexi = [sd.FEXI(filter_b=900, mixing_time=t, **block) for t in ("20 ms", "200 ms")]
        >>> result = sd.simulate(case, protocol=case.protocol.replace(sequences=fexi))
        >>> sd.plot.exchange(result).axes[0].lines[0].get_xdata().tolist()
        [20.0, 200.0]
    """
    fits, data = result.exchange, result.dataset
    models, count = fits["model"].values.tolist(), fits.sizes["series"]
    off = data["unfiltered_adc"].sel(model=models)
    ratios = (data["adc"].sel(model=models) / off.where(off > 0)).values
    times, series = data["mixing_time"].values / 1e3, data["encoding_series"].values
    named = min(count, max(1, _MOST_CURVES // len(models)))
    figure, [[axes]] = _panels(1, 1, 3 + named * len(models))
    smooth, entries = np.linspace(0, 1.05 * np.nanmax(times), 200), []
    directions, several = direction_names(fits, ""), len(set(fits["family"].values)) > 1
    for index, row in np.ndindex(count, len(models)):
        fit, own = fits.isel(series=index, model=row), series == index + 1
        name, marker, style = _MODELS[models[row]]
        colour = f"C{index}" if index < named else "#c0c0c0"
        look = {"color": colour, "zorder": 1 + (index < named)}
        axes.plot(times[own], ratios[row, own], marker, ms=4, **look)
        rate, efficiency = fit["axr"].item(), fit["filter_efficiency"].item()
        axes.plot(smooth, 1 - efficiency * np.exp(-rate * smooth / 1e3), style, lw=1.2, **look)
        if index < named:
            found = f"AXR {rate:.3g} ± {fit['axr_uncertainty'].item():.2g} /s, σ {efficiency:.3g}"
            numbers = ", ".join(map(str, data["encoding_sequence"].values[own]))
            words = [name, *[f"sequence {numbers}"] * several, directions[index]]
            handle = Line2D([], [], marker=marker, ls=style, ms=4, lw=1.2, color=colour)
            entries.append((f"{', '.join(words)}: {fit['note'].item() or found}", handle))
    axes.axhline(1, color="k", ls="--", lw=0.8)
    axes.set(xlabel=_AXES["mixing_time"][0], ylabel="ADC with the filter / without", xlim=(0, None))
    axes.ticklabel_format(useOffset=False)
    axes.set_ylim(min(0.95, axes.get_ylim()[0]), max(1.005, axes.get_ylim()[1]))
    notes = [f"{count - named} more series are grey; their rates are in exchange.csv."]
    _finish(figure, entries, notes * (count > named))
    return saved(figure, file)
