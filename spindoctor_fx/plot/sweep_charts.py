"""Chart how the signal and the ADC change over the points of a sweep."""

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm, Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from spindoctor_fx.core.arrays import Array, Floats
from spindoctor_fx.core.errors import InputError, legible
from spindoctor_fx.io.dataset.labels import LABEL
from spindoctor_fx.io.dataset.points import by_point, varied
from spindoctor_fx.plot.colours import add_legend, entries, label_colours

_MOST_CURVES = 500
_MOST_DOTS = 5000
_MOST_PANELS = 6
_MOST_SERIES = 10

type Series = Mapping[str, tuple[Floats, Any]]
"""These are the values at each point, and a colour, by the name in the legend."""


@dataclass(frozen=True, eq=False)
class _Scale:
    """The place of each point along one parameter. With infinite values it is their rank."""

    title: str
    places: Array
    log: bool
    ticks: list[str]

    @classmethod
    def of(cls, data: xr.Dataset, name: str) -> "_Scale":
        values, attributes = by_point(data, name), data[name].attrs
        unit = attributes.get("units", "").replace("^2", "²").replace("u", "µ")
        key = legible(attributes.get("long_name", name).partition(".")[2] or name)
        title = key.replace("$", r"\$") + f" ({unit})" * bool(unit)
        distinct, ranks = np.unique(values, return_inverse=True)
        crowded = len(distinct) > 2 and np.median(distinct) < 0.25 * distinct[-1]
        if np.isinf(distinct[-1]) or (crowded and distinct[0] == 0 and len(distinct) <= 8):
            return cls(title, ranks, False, [f"{value:.3g}" for value in distinct])
        return cls(title, values, bool(crowded and distinct[0] > 0), [])

    def label(self, axis: Any) -> None:
        """Give an axis of a panel or of a colour bar its title and ticks."""
        axis.set_label_text(self.title)
        if self.ticks:
            step = -(-len(self.ticks) // 8)
            axis.set_ticks(range(len(self.ticks))[::-step], self.ticks[::-step])
        elif not self.log:
            axis.set_major_locator(MaxNLocator(4, integer=self.places.dtype.kind == "i"))

    def put(self, panel: Any, along: str) -> None:
        """Make this the "x" or the "y" of a panel."""
        panel.set(**{f"{along}scale": "log" if self.log else "linear"})
        self.label(getattr(panel, f"{along}axis"))


def changing(data: xr.Dataset) -> list[str]:
    """Return the parameters with several values; or the first, if there is but one point."""
    return [name for name in varied(data) if len(np.unique(data[name])) > 1] or varied(data)[:1]


def _panels(count: int, columns: int, **shared: Any) -> tuple[Figure, Array]:
    rows = -(-count // columns)
    figure = Figure((max(6.4, 1 + 3.2 * columns), 1.2 + 2.8 * rows), 150, layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False, **shared).ravel()
    for panel in panels:
        panel.spines[["top", "right"]].set_visible(False)
    for panel in panels[count:]:
        panel.remove()
    return figure, panels[:count]


def _some(count: int, most: int, things: str, notes: list[str]) -> Array:
    """Choose evenly among too many things, and note that."""
    if count > most:
        notes.append(f"{most:,} of {count:,} {things}")
    return np.linspace(0, count - 1, min(count, most)).round().astype(int)


def _chosen_points(count: int, most: int, notes: list[str]) -> Array:
    """Choose at random among too many points, since a stride may follow a grid's rows."""
    _some(count, most, "points", notes)
    return np.sort(np.random.default_rng(0).permutation(count)[:most])


def _noted(figure: Figure, notes: list[str]) -> Figure:
    figure.supxlabel("; ".join(dict.fromkeys(notes)), size=8, color="#505050", wrap=True)
    return figure


def _attenuation(data: xr.Dataset, part: str, notes: list[str]) -> Floats:
    if "attenuation" not in data and "karger_attenuation" not in data:
        raise InputError('this sweep has no signal; it needs "btpde" in solver.models')
    if "attenuation" not in data:
        notes.append("the Kärger model")
    elif "karger_attenuation" in data:
        notes.append("the Kärger model's signals are not drawn")
    if data.sizes["encoding"] > data.sizes["sequence_number"]:
        notes.append("means over the directions")
    return by_point(data, f"{'' if 'attenuation' in data else 'karger_'}{part}attenuation")


def _strongest(data: xr.Dataset, number: int | None = None) -> tuple[Array, str]:
    """Mark the measurements with the greatest b of a sequence, by default that of the greatest."""
    b, sequences = data["b"].values.round(), data["sequence"].values
    own = sequences == (number := number or sequences[b.argmax()])
    return own & (b == b[own].max()), f"sequence {number}, b = {b[own].max():g} s/mm²"


def _sequences(data: xr.Dataset, most: int, notes: list[str]) -> list[int]:
    numbers = np.unique(data["sequence"])
    return list(numbers[_some(len(numbers), most, "sequences", notes)].tolist())


def signal(data: xr.Dataset, name: str) -> Figure:
    """Plot each point's attenuation against b, in the colour of one parameter's value."""
    notes, scale = list[str](), _Scale.of(data, name)
    values, numbers = _attenuation(data, "", notes), _sequences(data, _MOST_PANELS, notes)
    chosen, b = _chosen_points(len(values), _MOST_CURVES, notes), data["b"].values.round()
    norm = (LogNorm if scale.log else Normalize)(scale.places.min(), scale.places.max())
    figure, panels = _panels(len(numbers), min(len(numbers), 3), sharey=True)
    width = float(np.clip(6 / len(chosen) ** 0.5, 0.4, 1.5))
    for number, panel in zip(numbers, panels, strict=True):
        own = data["sequence"].values == number
        shells = np.unique(b[own])
        means = np.transpose([values[chosen][:, own & (b == s)].mean(axis=1) for s in shells])
        dots = np.stack(np.broadcast_arrays(shells, means), axis=2)
        lines = LineCollection(list(dots), array=scale.places[chosen], norm=norm, linewidths=width)
        panel.add_collection(lines)
        colours = scale.places[chosen].repeat(len(shells))
        panel.scatter(*dots.reshape(-1, 2).T, s=8 * width, c=colours, norm=norm, linewidths=0)
        panel.set(xlabel="b (s/mm²)", title=f"sequence {number}")
    panels[0].set_ylabel("S / S(b = 0)")
    scale.label(figure.colorbar(lines, ax=panels).ax.yaxis)
    return _noted(figure, notes)


def _trends(data: xr.Dataset, rows: Mapping[str, Series], notes: list[str]) -> Figure:
    """Plot each row's series against each parameter: a grid as lines, and samples as dots."""
    names, sampled = changing(data), "sampled" in data.attrs
    figure, panels = _panels(len(rows) * len(names), len(names), sharey="row")
    for column, scale in enumerate(_Scale.of(data, name) for name in names):
        distinct, order = np.unique(scale.places), np.argsort(scale.places, kind="stable")
        chosen = _chosen_points(len(order), _MOST_DOTS if sampled else len(order), notes)
        for panel, (title, series) in zip(panels[column :: len(names)], rows.items(), strict=True):
            for values, colour in series.values():
                if sampled:
                    size = float(np.clip(60 / len(chosen) ** 0.5, 1.5, 7))
                    panel.plot(scale.places[chosen], values[chosen], ".", color=colour, ms=size)
                    continue
                table = np.ma.masked_invalid(values[order].reshape(len(distinct), -1))
                marker = "o" if len(distinct) < 30 else ""
                panel.plot(distinct, table.mean(axis=1), marker=marker, ms=4, color=colour)
                ends = table.min(axis=1), table.max(axis=1)
                panel.fill_between(distinct, *ends, color=colour, alpha=0.15, linewidth=0)
            scale.put(panel, "x")
            panel.set_ylabel("" if column else title)
    if len(names) > 1 and not sampled:
        notes.append("lines are means, and bands are ranges, over the other parameters")
    marks = {name: Line2D([], [], color=c) for name, (_, c) in next(iter(rows.values())).items()}
    add_legend(figure, entries(marks, Patch(color="none")))
    return _noted(figure, notes)


def trends(data: xr.Dataset) -> Figure:
    """Plot each sequence's attenuation at its greatest b, and its ADC, against each parameter."""
    notes, rows = list[str](), dict[str, Series]()
    colours = {n: f"C{i}" for i, n in enumerate(_sequences(data, _MOST_SERIES, notes))}
    if "attenuation" in data or "karger_attenuation" in data:
        values, shells = _attenuation(data, "", notes), {n: _strongest(data, n) for n in colours}
        rows["S / S(b = 0)"] = {
            text.removesuffix(" s/mm²"): (values[:, own].mean(axis=1), colours[number])
            for number, (own, text) in shells.items()
        }
    adcs, numbers = by_point(data, "adc").swapaxes(0, 1), data["encoding_sequence"].values
    if len(numbers) > data.sizes["sequence_number"]:
        notes.append("means over the directions")
    for model, adc in zip(data["model"].values, adcs, strict=True):
        rows[f"ADC by {model.upper()} (µm²/ms)"] = {
            f"sequence {number}": (1e3 * adc[:, numbers == number].mean(axis=1), colour)
            for number, colour in colours.items()
        }
    return _trends(data, rows, notes)


def labels(data: xr.Dataset) -> Figure:
    """Plot each label's attenuation at the greatest b, and any changing volume fractions."""
    (own, text), names = _strongest(data), data[LABEL].values.tolist()
    notes, colours = [text], label_colours(names)
    tables = {"S / S(b = 0)": _attenuation(data, "label_", notes)[:, own].mean(axis=1)}
    fractions = np.nan_to_num(by_point(data, "label_volume_fraction"))
    if np.ptp(fractions, axis=0).max() > 1e-6:
        tables["volume fraction"] = fractions
    if len(names) > _MOST_SERIES:
        notes.append(f"the {_MOST_SERIES} largest of {len(names):,} labels")
    chosen = np.sort(np.argsort(-fractions.mean(axis=0))[:_MOST_SERIES])
    rows = {
        title: {names[i]: (table[:, i], tuple(colours[names[i]])) for i in chosen}
        for title, table in tables.items()
    }
    return _trends(data, rows, notes)


def maps(data: xr.Dataset) -> Figure:
    """Colour the plane of each pair of parameters by the attenuation at the greatest b."""
    (own, text), names, sampled = _strongest(data), changing(data), "sampled" in data.attrs
    notes, pairs = [text], list(itertools.combinations(names, 2))
    values = _attenuation(data, "", notes)[:, own].mean(axis=1)
    pairs = [pairs[i] for i in _some(len(pairs), 15, "pairs of parameters", notes)]
    figure, panels = _panels(len(pairs), min(len(pairs), 3))
    norm = Normalize(float(np.nanmin(values)), float(np.nanmax(values)))
    for pair, panel in zip(pairs, panels, strict=True):
        x, y = (_Scale.of(data, name) for name in pair)
        if sampled:
            some = _chosen_points(len(values), _MOST_DOTS, notes)
            size = float(np.clip(8000 / len(some), 4, 40))
            drawn = panel.scatter(x.places[some], y.places[some], size, values[some], norm=norm)
        else:
            counts = [data.sizes[name] for name in pair]
            table = values[np.lexsort((y.places, x.places))].reshape(*counts, -1).mean(axis=2)
            drawn = panel.pcolormesh(_edges(x), _edges(y), table.T, norm=norm)
        x.put(panel, "x")
        y.put(panel, "y")
    if len(names) > 2 and not sampled:
        notes.append("means over the other parameters")
    figure.colorbar(drawn, ax=panels, label="S / S(b = 0)")
    return _noted(figure, notes)


def _edges(scale: _Scale) -> Floats:
    """Return the edges of cells around the distinct values, halfway between them as drawn."""
    centres = np.log(np.unique(scale.places)) if scale.log else np.unique(scale.places)
    padded = np.pad(centres.astype(float), 1, "reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return np.exp(edges) if scale.log else edges
