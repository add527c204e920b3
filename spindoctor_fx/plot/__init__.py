"""Draw figures of results, with no display needed.

Charts and flat cross-sections return a matplotlib `Figure`, and scenes a PyVista `Plotter`; given a
`file`, each is also saved there. Under MPI, call them on rank 0, except for `report`, which any
rank may call.

Examples:
    >>> sd.plot.signal(result, "signal.png").axes[0].get_yscale()
    'log'
"""

from spindoctor_fx.plot.charts import adc, labels, signal, timing
from spindoctor_fx.plot.eigenmodes import eigenvalues, modes
from spindoctor_fx.plot.fits import fit
from spindoctor_fx.plot.overlay import outlines
from spindoctor_fx.plot.page import report
from spindoctor_fx.plot.scenes import adc_surface, cells, magnetization, mesh, surfaces
from spindoctor_fx.plot.sweeps import sweep
from spindoctor_fx.plot.times import exchange, time_dependence
from spindoctor_fx.plot.waveforms import waveform

__all__ = [
    "adc",
    "adc_surface",
    "cells",
    "eigenvalues",
    "exchange",
    "fit",
    "labels",
    "magnetization",
    "mesh",
    "modes",
    "outlines",
    "report",
    "signal",
    "surfaces",
    "sweep",
    "time_dependence",
    "timing",
    "waveform",
]
