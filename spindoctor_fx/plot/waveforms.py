"""Draw the effective gradients of a result's sequences."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from spindoctor_fx.plot.charts import File, saved
from spindoctor_fx.plot.panels import first_of, grid, noted
from spindoctor_fx.result import Result

MOST_PANELS = 12


def waveform(result: Result, file: File = None) -> Figure:
    """Plot the effective gradient of each sequence's strongest measurement, in mT/m against ms.

    Intervals of storage are shaded. Of more than 12 sequences the first are drawn, with a note.

    Args:
        result: The result to draw.
        file: A file to save the figure to, in the format that its name ends in.

    Returns:
        The figure.

    Examples:
        >>> round(sd.plot.waveform(result).axes[0].lines[0].get_ydata().max())
        120
    """
    count = result.dataset.sizes["sequence_number"]
    figure = gradients(result.dataset, range(1, min(count, MOST_PANELS) + 1))
    return saved(noted(figure, first_of(MOST_PANELS, count, "sequences")), file)


def gradients(data: xr.Dataset, numbers: Sequence[int]) -> Figure:
    """Plot the gradients of the sequences with these numbers, in a panel each."""
    columns = 1 if len(numbers) <= 3 else 2 if len(numbers) <= 8 else 3
    figure, panels = grid(len(numbers), columns, 1.8 if len(numbers) <= 2 else 1.2, sharex=True)
    legend: dict[str, Artist] = {}
    for number, axes in zip(numbers, panels, strict=True):
        time, gradient = (data[name].values[number - 1] for name in ("waveform_time", "waveform"))
        shown = gradient[np.isfinite(time)]
        curves = dict(zip("xyz", shown.T, strict=True))
        if np.linalg.matrix_rank(shown, rtol=1e-6) <= 1:
            first = shown[np.abs(shown).any(axis=1).argmax()]
            curves = {"": shown @ first / (np.linalg.norm(first) or 1)}
        for axis, curve in curves.items():
            style = {"label": axis, "linewidth": 1.2} | ({} if axis else {"color": "#303030"})
            axes.plot(time[np.isfinite(time)] / 1e3, 1e3 * curve, **style)
        stored = data["waveform_storage"].values[number - 1] if "waveform_storage" in data else []
        for start, end in (ends / 1e3 for ends in stored if np.isfinite(ends).all()):
            axes.axvspan(start, end, color="#e8b84a", alpha=0.3, linewidth=0, label="storage")
        handles, texts = axes.get_legend_handles_labels()
        legend |= dict(zip(texts, handles, strict=True))
        axes.set_title(f"sequence {number}", size=10)
        axes.yaxis.set_major_locator(MaxNLocator(4))
    for axes in panels[::columns]:
        axes.set_ylabel("g (mT/m)")
    for axes in panels[-columns:]:
        axes.set_xlabel("time (ms)")
    if legend:
        figure.legend(legend.values(), legend, loc="outside upper center", ncols=4, frameon=False)
    return figure
