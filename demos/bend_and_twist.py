"""The HADC in all directions, for straight, bent and twisted axons."""

from showing import show

import spindoctor_fx as sd


def simulate(bend: float = 0, twist: float = 0, height: float = 40) -> sd.Result:
    axons = sd.Cells(
        shape="cylinder",
        count=2,
        rmin=3,
        rmax=4,
        height=height,
        ecs="tight",
        bend=bend,
        twist=twist,
    )
    sequence = sd.PGSE(small_delta="2.5 ms", big_delta="5 ms")
    protocol = sd.Protocol(sequences=sequence, b=[0], directions=20)
    solver = sd.Solver(models=["hadc"], accuracy=5e-3)
    return sd.simulate(axons, sd.Tissue(diffusivity=2e-3), protocol, solver=solver)


def main() -> None:
    show(simulate(), "straight")
    show(simulate(bend=0.05), "bent")
    show(simulate(twist=0.3), "twisted")


if __name__ == "__main__":
    main()
