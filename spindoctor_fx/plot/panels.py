"""Lay out the panels, scales, legends and notes that the charts share."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

B_LABEL = "b (s/mm²)"
LOWEST = 1e-4
"""A logarithmic scale of attenuations ends below this."""

_MOST_COLOURS = 10


def grid(count: int = 1, columns: int = 1, height: float = 3, **shared: Any) -> tuple[Figure, Any]:
    """Return a figure and its panels, which are each `height` inches high."""
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = Figure(figsize=(6.4, 0.8 + height * rows), dpi=150, layout="constrained")
    panels = figure.subplots(rows, columns, squeeze=False, **shared).ravel()
    for panel in panels[:count]:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
        panel.set_axisbelow(True)
    for panel in panels[count - columns : count]:
        panel.tick_params(labelbottom=True)
    for panel in panels[count:]:
        panel.remove()
    return figure, panels[:count]


def log_scale(axes: Any, least: float) -> None:
    """Make a panel one of attenuations, from `least` to 1, against b."""
    lowest = max(LOWEST, least)
    bottom = lowest / 2 if lowest < 0.2 else lowest**1.1 * 0.998
    axes.set(xlabel=B_LABEL, ylabel="S / S(b = 0)", yscale="log", ylim=(bottom, bottom**-0.04))
    axes.yaxis.set_major_formatter("{x:g}")
    if lowest > 0.2:
        axes.yaxis.set_minor_formatter("{x:g}")
    elif lowest > 0.02:
        axes.set_yticks([y for y in (0.02, 0.05, 0.1, 0.2, 0.5, 1) if y > bottom])
        axes.yaxis.set_minor_formatter("")


def sequence_styles(figure: Figure, numbers: Sequence[int]) -> dict[int, dict[str, Any]]:
    """Return each sequence's colour and legend entry. Too many get a colour bar instead."""
    if len(numbers) <= _MOST_COLOURS:
        return {n: {"color": f"C{i}", "label": f"sequence {n}"} for i, n in enumerate(numbers)}
    scale = ScalarMappable(Normalize(min(numbers), max(numbers)), colormaps["turbo"])
    figure.colorbar(scale, ax=figure.axes, label="sequence", ticks=MaxNLocator(integer=True))
    colours = scale.to_rgba(np.array(numbers))
    return {n: {"color": tuple(colour)} for n, colour in zip(numbers, colours, strict=True)}


def legend_above(figure: Figure, axes: Any) -> None:
    """Put the legend of a panel above its figure, where it hides nothing."""
    handles, texts = axes.get_legend_handles_labels()
    if handles:
        columns = 4 if max(map(len, texts)) < 16 else 3
        figure.legend(
            handles, texts, loc="outside upper center", ncols=columns, frameon=False, fontsize=9
        )


def noted(figure: Figure, *notes: str) -> Figure:
    """Say under a chart what it leaves out."""
    if text := "; ".join(filter(None, notes)):
        figure.supxlabel(text, size=8, color="#505050", wrap=True)
    return figure


def first_of(shown: int, count: int, things: str) -> str:
    """Return the note that only the first things are shown, if that is so."""
    return f"the first {shown} of {count:,} {things}" if shown < count else ""
