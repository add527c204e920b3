"""Fill the form cache with every form that a case can need, for machines without a compiler."""

import itertools
import tempfile
import warnings
from pathlib import Path

import spindoctor_fx as sd

if __name__ == "__main__":
    warnings.simplefilter("ignore", sd.SimulationWarning)
    layers = sd.Layers(shape="cylinder", radii=[1, 2], height=1)
    sequence = sd.PGSE(small_delta=1000, big_delta=1000)
    protocol = sd.Protocol(sequences=sequence, b=10, directions=[1, 1, 1])
    case = sd.Case(
        geometry=layers, tissue=sd.Tissue(diffusivity=2e-3, permeability=1e-5), protocol=protocol
    )
    with tempfile.TemporaryDirectory() as folder:
        flat = sd.MeshFile(file=Path(folder, "flat.msh"))
        sd.write_mesh(case.replace(mesh=sd.MeshOptions(degree=1)), flat.file)
        for degree, geometry in itertools.product(
            (1, 2, 3), (layers, flat, flat.replace(bend=0.01))
        ):
            solver = sd.Solver(
                models=["btpde", "hadc"], method="ts", frame="comoving", accuracy=0.1
            )
            sd.simulate(
                case.replace(geometry=geometry), mesh=sd.MeshOptions(degree=degree), solver=solver
            )
