"""Diffusion MRI simulation with finite elements.

Throughout this package, "the paper" is: J.-R. Li, V.-D. Nguyen, T. N. Tran, J. Valdman,
C.-B. Trang, K. V. Nguyen, D. T. S. Vu, H. A. Tran, H. T. A. Tran and T. M. P. Nguyen (2019),
"SpinDoctor: a MATLAB toolbox for diffusion MRI simulation", NeuroImage 202, 116120.

A bare number is in the units of its Table 1: µm, µs, mm²/s, m/s and s/mm². Gradients are in T/m.
A string may carry its own unit, as in "10 ms". Names are imported on first use, so that checking
a case does not load the solvers, and solving does not load the plotting libraries.

Examples:
    The examples of the other names use this `case` and its `result`.

    >>> import spindoctor_fx as sd
    >>> pgse = sd.PGSE(small_delta="10 ms", big_delta="13 ms")
    >>> case = sd.Case(
    ...     geometry=sd.Layers(shape="cylinder", radii=[4], height=10),
    ...     tissue=sd.Tissue(diffusivity=2e-3),
    ...     protocol=sd.Protocol(sequences=pgse, b=[0, 1000], directions=[1, 0, 0]),
    ... )
    >>> result = sd.simulate(case)
    >>> result.attenuation.values.round(2).tolist()
    [1.0, 0.87]
"""

import importlib
from typing import TYPE_CHECKING, Any

from spindoctor_fx._version import __version__
from spindoctor_fx.core.runtime import environment as _environment
from spindoctor_fx.core.runtime import libraries as _libraries

if TYPE_CHECKING:
    from spindoctor_fx import plot
    from spindoctor_fx.api import build_model, simulate, sweep
    from spindoctor_fx.case.options import MeshOptions, Output, Solver
    from spindoctor_fx.case.spec import Case
    from spindoctor_fx.core.errors import InputError, SimulationError, SimulationWarning
    from spindoctor_fx.driver.description import describe, write_mesh
    from spindoctor_fx.export import export_nifti
    from spindoctor_fx.fitting.fit import fit
    from spindoctor_fx.fitting.model import ReducedModel, load_model
    from spindoctor_fx.geometry.cells.spec import Cells
    from spindoctor_fx.geometry.chains.spec import Spheres
    from spindoctor_fx.geometry.image.spec import Image
    from spindoctor_fx.geometry.layers import Layers
    from spindoctor_fx.geometry.meshfile import MeshFile
    from spindoctor_fx.geometry.neuron.spec import SWC
    from spindoctor_fx.geometry.primitives.spec import Shapes
    from spindoctor_fx.io.casefile import to_toml
    from spindoctor_fx.io.cases import load_case
    from spindoctor_fx.physics.acquisition.protocol import Protocol
    from spindoctor_fx.physics.acquisition.sequences import (
        PGSE,
        BTensor,
        CosOGSE,
        DoublePGSE,
        SinOGSE,
    )
    from spindoctor_fx.physics.acquisition.stimulated import FEXI, STEAM
    from spindoctor_fx.physics.acquisition.waveform import Waveform
    from spindoctor_fx.physics.tissue import Tissue
    from spindoctor_fx.result import Result, load_result, load_sweep

__all__ = [
    "FEXI",
    "PGSE",
    "STEAM",
    "SWC",
    "BTensor",
    "Case",
    "Cells",
    "CosOGSE",
    "DoublePGSE",
    "Image",
    "InputError",
    "Layers",
    "MeshFile",
    "MeshOptions",
    "Output",
    "Protocol",
    "ReducedModel",
    "Result",
    "Shapes",
    "SimulationError",
    "SimulationWarning",
    "SinOGSE",
    "Solver",
    "Spheres",
    "Tissue",
    "Waveform",
    "__version__",
    "build_model",
    "describe",
    "export_nifti",
    "fit",
    "load_case",
    "load_model",
    "load_result",
    "load_sweep",
    "plot",
    "simulate",
    "sweep",
    "to_toml",
    "write_mesh",
]

_HOMES = {
    "physics.acquisition.protocol": ("Protocol",),
    "physics.acquisition.sequences": ("PGSE", "BTensor", "CosOGSE", "DoublePGSE", "SinOGSE"),
    "physics.acquisition.stimulated": ("STEAM", "FEXI"),
    "physics.acquisition.waveform": ("Waveform",),
    "case.spec": ("Case",),
    "core.errors": ("InputError", "SimulationError", "SimulationWarning"),
    "export": ("export_nifti",),
    "io.casefile": ("to_toml",),
    "io.cases": ("load_case",),
    "geometry.cells.spec": ("Cells",),
    "geometry.chains.spec": ("Spheres",),
    "geometry.image.spec": ("Image",),
    "geometry.layers": ("Layers",),
    "geometry.meshfile": ("MeshFile",),
    "geometry.neuron.spec": ("SWC",),
    "geometry.primitives.spec": ("Shapes",),
    "case.options": ("MeshOptions", "Output", "Solver"),
    "driver.description": ("describe", "write_mesh"),
    "result": ("Result", "load_result", "load_sweep"),
    "fitting.fit": ("fit",),
    "fitting.model": ("ReducedModel", "load_model"),
    "api": ("build_model", "simulate", "sweep"),
    "physics.tissue": ("Tissue",),
}

_environment.prepare_mpi()


def _load(module: str) -> Any:
    try:
        with _libraries.importing():
            return importlib.import_module(f"{__name__}.{module}")
    except _libraries.LOAD_ERRORS:
        _libraries.require_libraries()
        raise


def __getattr__(name: str) -> Any:
    if name == "plot":
        return _load("plot")
    for module, names in _HOMES.items():
        if name in names:
            return getattr(_load(module), name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
