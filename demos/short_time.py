"""BTPDE, HADC and the short-time approximation agree in cells, under fast oscillations."""

from showing import show

import spindoctor_fx as sd


def simulate(count: int = 5) -> sd.Result:
    axons = sd.Cells(
        shape="cylinder", count=count, rmin=3, rmax=4, height=40, ecs="tight", ecs_gap=0.2
    )
    sequence = sd.CosOGSE(small_delta="14 ms", big_delta="14 ms", periods=6)
    protocol = sd.Protocol(sequences=sequence, b=[0, 50, 100], directions=[[1, 1, 1]])
    solver = sd.Solver(models=["btpde", "hadc", "sta"])
    return sd.simulate(axons, sd.Tissue(diffusivity=2e-3), protocol, solver=solver)


def main() -> None:
    show(simulate(), "short_time")


if __name__ == "__main__":
    main()
