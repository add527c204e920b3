"""Draw data against their fit."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from spindoctor_fx.core.errors import InputError, legible
from spindoctor_fx.plot.charts import File, saved

_MOST_VOXELS = 6


def _chosen(found: xr.Dataset, voxels: Any) -> list[tuple[int, str]]:
    """Return the index of each voxel to draw, and a remark for its title."""
    used = np.flatnonzero(~found["skipped"].values)
    if voxels is None:
        if len(used) <= 3:
            return [(int(index), "") for index in used]
        misfit = (found["rms_residual"] / abs(found["data"]).max("measurement")).values[used]
        order = used[np.argsort(misfit)][[0, len(used) // 2, -1]]
        return list(zip(order, (", the best fit", ", the median", ", the worst"), strict=True))
    known = dict(zip(map(str, found["voxel"].values[used]), used, strict=True))
    names = [str(name) for name in np.atleast_1d(voxels)]
    for name in (name for name in names if name not in known):
        raise InputError(
            f"{name!r} was not fitted; name one such as {next(iter(known))!r}", "voxels"
        )
    if not 1 <= len(names) <= _MOST_VOXELS:
        raise InputError(f"name 1 to {_MOST_VOXELS} of them", "voxels")
    return [(int(known[name]), "") for name in names]


def _values(voxel: xr.Dataset) -> str:
    columns = ("parameter", "value", "standard_error", "units", "at_bound", "undetermined")
    return "\n".join(
        f"{legible(name, 24)} {value:.3g}{f' ± {error:.2g}' * bool(np.isfinite(error))} {units}"
        + " (at a bound)" * bound
        + " (undetermined)" * undetermined
        for name, value, error, units, bound, undetermined in zip(
            *(voxel[column].values.tolist() for column in columns), strict=True
        )
    )


def _draw(voxel: xr.Dataset, above: Any, below: Any) -> None:
    sequences, size = voxel["sequence"].values, 4 if voxel.sizes["measurement"] < 200 else 2
    for order, number in enumerate(np.unique(sequences)):
        part = voxel.isel(measurement=sequences == number).sortby("b")
        b, fitted, colour = part["b"].values, part["fitted"].values, f"C{order % 10}"
        label = f"sequence {number}" if order < 10 else None
        dots = {"color": colour, "markersize": size, "markeredgewidth": 0, "alpha": 0.6}
        above.plot(b, part["data"].values, "o", label=label, **dots)
        below.plot(b, part["residual"].values, "o", **dots)
        # A line would zigzag between directions that differ.
        steps = np.diff(fitted)
        smooth = len(np.unique(b)) > 2 and steps.max() < 0.02 * fitted.max()
        above.plot(b, fitted, "-" if smooth else "_", color=colour, linewidth=1, markersize=10)
    below.axhline(0, color="black", linewidth=0.6)
    below.set_xlabel("b (s/mm²)")
    weighted = voxel["b"].values[voxel["b"].values > 0]
    if len(weighted) and weighted.max() > 10 * np.median(weighted):
        below.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(np.median(weighted))))


def fit(
    found: xr.Dataset, file: File = None, voxels: Sequence[str | int] | str | int | None = None
) -> Figure:
    """Plot the data of some voxels as dots, their fit as lines, and the residuals, against b.

    Args:
        found: What `sd.fit` returned.
        file: A file to save the figure to, in the format that its name ends in.
        voxels: The names of up to six voxels; by default the best, median and worst fit.

    Returns:
        The figure.

    Examples:
        >>> found = sd.fit(sd.build_model(case, {"scale": (0.5, 1.5)}), [700, 610])
        >>> sd.plot.fit(found).axes[0].lines[0].get_ydata().tolist()
        [700.0, 610.0]
    """
    if not isinstance(found, xr.Dataset) or "fitted" not in found:
        raise InputError("give the dataset that sd.fit returned")
    chosen = _chosen(found, voxels)
    figure = Figure(figsize=(max(6.4, 4.2 * len(chosen)), 5.6), dpi=150, layout="constrained")
    axes = figure.subplots(2, len(chosen), squeeze=False, sharex="col", height_ratios=[3, 1])
    for (index, remark), (above, below) in zip(chosen, axes.T, strict=True):
        _draw(voxel := found.isel(voxel=index), above, below)
        title = f"voxel {legible(str(voxel['voxel'].item()), 24)}{remark}\n{_values(voxel)}"
        above.set_title(title, loc="left", fontsize=9, parse_math=False)
    for panel in axes.flat:
        panel.spines[["top", "right"]].set_visible(False)
        panel.grid(alpha=0.25)
    axes[0, 0].set_ylabel("signal: data (dots) and fit (lines)")
    axes[1, 0].set_ylabel("data − fit")
    handles, labels = axes[0, 0].get_legend_handles_labels()
    if len(labels) > 1:
        columns = min(len(labels), 4 * len(chosen))
        figure.legend(
            handles,
            labels,
            loc="outside lower center",
            ncols=columns,
            fontsize=8,
            frameon=False,
            markerscale=2,
        )
    return saved(figure, file)
