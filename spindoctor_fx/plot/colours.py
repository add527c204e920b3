"""Give labels their colours and legends, alike in all figures."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib.colors import hsv_to_rgb, to_rgb
from matplotlib.figure import Figure

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.core.errors import legible

MOST_ENTRIES = 12
"""A legend has no more entries than this."""

_USUAL = {"in": "#e0705c", "out": "#f2c063", "ecs": "#9cc8e6"}
_OTHERS = [
    "#7fc08a",
    "#a08ad0",
    "#e79ac4",
    "#5fb8b8",
    "#b8c060",
    "#b08968",
    "#6f8fd8",
    "#c9c9c9",
    "#d6a0f0",
    "#4f9a78",
    "#e8e060",
    "#c05888",
]


def label_colours(labels: Iterable[str]) -> dict[str, Floats]:
    """Return the red, green and blue of each distinct label."""
    names = list(dict.fromkeys(labels))
    others = [name for name in names if name not in _USUAL]
    colours = _USUAL | {name: _OTHERS[i % len(_OTHERS)] for i, name in enumerate(others)}
    return {name: np.array(to_rgb(colours[name])) for name in names}


def varied_colours(labels: Sequence[str], kinds: Sequence[int]) -> Floats:
    """Return a colour for each item, which differs between the kinds of item within a label.

    These are shades of the label's colour; or many colours, if all cells have the same label.
    """
    colours, ranks = label_colours(labels), dict[str, dict[int, int]]()
    found = np.empty((len(labels), 3))
    for index, (label, kind) in enumerate(zip(labels, kinds, strict=True)):
        known = ranks.setdefault(label, {})
        rank = 0 if label == "ecs" else known.setdefault(kind, len(known))
        step = rank * (5**0.5 - 1) / 2 % 1  # The golden ratio keeps all near ranks far apart.
        if rank and len(colours.keys() - {"ecs"}) == 1:  # From red to green, unlike the ECS.
            found[index] = hsv_to_rgb([0.47 * step, 0.3 + 0.15 * (rank % 3), 0.95 - rank % 2 / 6])
        else:
            found[index] = colours[label] * (1 - 0.3 * step)
    return found


def entries(marks: Mapping[str, Any], blank: Any) -> list[tuple[str, Any]]:
    """Return the text and the mark of each entry of a legend; of too many, only the first."""
    found = [(legible(name, 30), mark) for name, mark in marks.items()]
    if len(found) <= MOST_ENTRIES:
        return found
    return [*found[: MOST_ENTRIES - 1], (f"and {len(found) - MOST_ENTRIES + 1:,} more", blank)]


def add_legend(figure: Figure, items: list[tuple[str, Any]]) -> None:
    """Put a legend above a figure. Its texts are shown as they are, and never as formulas."""
    columns = max(1, int(11 * figure.get_figwidth() / (7 + max(len(text) for text, _ in items))))
    handles = [handle for _, handle in items]
    legend = figure.legend(
        handles, ["-"] * len(items), loc="outside upper center", ncols=columns, frameon=False
    )
    for entry, (text, _) in zip(legend.get_texts(), items, strict=True):
        entry.set(text=text, parse_math=False)
