"""Fill the form cache with every form that a case can need, for machines without a compiler."""

import itertools
import tempfile
import warnings
from pathlib import Path

import numpy as np

import spindoctor_fx as sd

if __name__ == "__main__":
    warnings.simplefilter("ignore", sd.SimulationWarning)
    layers = sd.Layers(shape="cylinder", radii=[1, 2], height=1)
    sequence = sd.PGSE(small_delta=1000, big_delta=1000)
    protocol = sd.Protocol(sequences=sequence, b=10, directions=[1, 1, 1])
    tissue = sd.Tissue(diffusivity=2e-3, permeability=1e-5, relaxivity=1e-5)
    tissues = (tissue, tissue.replace(diffusivity=np.diag([1e-3, 2e-3, 3e-3])))
    case = sd.Case(geometry=layers, tissue=tissue, protocol=protocol)
    with tempfile.TemporaryDirectory() as folder:
        flat = sd.MeshFile(file=Path(folder, "flat.msh"))
        sd.write_mesh(case.replace(mesh=sd.MeshOptions(degree=1)), flat.file)
        single = sd.MeshFile(file=Path(folder, "single.msh"))
        core = layers.replace(radii=[1])
        sd.write_mesh(case.replace(geometry=core, mesh=sd.MeshOptions(degree=1)), single.file)
        shapes = (layers, core, flat, single, flat.replace(bend=0.01), single.replace(bend=0.01))
        for degree, geometry, tissue in itertools.product((1, 2, 3), shapes, tissues):
            solver = sd.Solver(
                models=["btpde", "hadc"], method="ts", frame="comoving", accuracy=0.1
            )
            sd.simulate(
                case.replace(geometry=geometry),
                tissue,
                mesh=sd.MeshOptions(degree=degree),
                solver=solver,
            )
