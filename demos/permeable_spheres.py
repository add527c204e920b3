"""Exchange raises the ADC within spheres, and lowers it around them."""

from showing import show

import spindoctor_fx as sd


def simulate(permeability: float, count: int = 3, accuracy: float = 1e-3) -> sd.Result:
    spheres = sd.Cells(shape="sphere", count=count, rmin=3, rmax=4, ecs="tight")
    tissue = sd.Tissue(diffusivity=2e-3, permeability=permeability)
    sequence = sd.PGSE(small_delta="5 ms", big_delta="5 ms")
    protocol = sd.Protocol(sequences=sequence, b=[0, 50, 100], directions=[[1, 1, 0]])
    solver, output = sd.Solver(accuracy=accuracy), sd.Output(fields=True)
    return sd.simulate(spheres, tissue, protocol, solver=solver, output=output)


def main() -> None:
    show(simulate(1e-3), "permeable_spheres")
    show(simulate(0), "closed_spheres")


if __name__ == "__main__":
    main()
