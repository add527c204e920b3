"""The figures and the texts that the report of a sweep shows."""

import json
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from spindoctor_fx.io.dataset.labels import LABEL
from spindoctor_fx.io.dataset.points import varied
from spindoctor_fx.plot import sweep_charts
from spindoctor_fx.plot.charts import File, saved
from spindoctor_fx.result import check_sweep

_NOT_DRAWN = (
    "The figures leave out single compartments and directions, kurtoses, tensors and derivatives; "
    "sweep.nc has them.\nFor pictures of the geometry, plot the case."
)


def sweep(data: xr.Dataset, file: File = None) -> Figure:
    """Plot the attenuation at each sequence's greatest b, and the ADC, against each parameter.

    Args:
        data: The dataset of a sweep.
        file: A file to save the figure to, in the format that its name ends in.

    Returns:
        The figure, with a column of panels for each parameter.

    Examples:
        >>> data = sd.sweep(case, {"scale": [1, 1.5]})
        >>> sd.plot.sweep(data).axes[0].lines[0].get_xdata().tolist()
        [1.0, 1.5]
    """
    check_sweep(data)
    return saved(sweep_charts.trends(data), file)


def _save(chart: Callable[[], Figure], file: Path) -> Figure:
    return saved(chart(), file)


def figures(data: xr.Dataset) -> tuple[dict[str, Callable[[Path], Any]], dict[str, str]]:
    """Return the function that draws each figure into a file, and each figure's title."""
    check_sweep(data)
    names = sweep_charts.changing(data)
    charts = {"sweep": partial(sweep_charts.trends, data)}
    titles = {"sweep": "Signal and ADC by parameter", "sweep_maps": "Signal by pairs of parameters"}
    if len(names) > 1:
        charts["sweep_maps"] = partial(sweep_charts.maps, data)
    for name in names:
        charts[f"signal_{name}"] = partial(sweep_charts.signal, data, name)
        titles[f"signal_{name}"] = f"Signal, coloured by {name}"
    if data.sizes[LABEL] > 1:
        charts["labels"] = partial(sweep_charts.labels, data)
    draws = {name: partial(_save, chart) for name, chart in charts.items()}
    return dict(draws), titles | {"labels": "By label"}


def texts(data: xr.Dataset) -> dict[str, str]:
    """Return what was varied, the case, and the facts of the run."""
    lines = []
    for name in varied(data):
        values, attributes = np.unique(data[name]), data[name].attrs
        span = f"{values[0]:g} to {values[-1]:g} {attributes.get('units', '')}"
        lines.append(f"{attributes.get('long_name', name)}: {len(values):,} value(s), {span}")
    facts = "\n".join(f"{key}: {value}" for key, value in json.loads(data.attrs["run"]).items())
    return {"Sweep": "\n".join([*lines, "", _NOT_DRAWN]), "Case": data.attrs["case"], "Run": facts}
