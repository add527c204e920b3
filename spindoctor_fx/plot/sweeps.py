"""Draw a sweep against its parameters."""

import xarray as xr
from matplotlib.figure import Figure

from spindoctor_fx.plot import sweep_charts
from spindoctor_fx.plot.charts import File, saved
from spindoctor_fx.result import check_sweep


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
