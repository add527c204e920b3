"""The ADC of axons, myelin and the space around them, at three diffusion times."""

from showing import show

import spindoctor_fx as sd


def axons(count: int = 5) -> sd.Cells:
    return sd.Cells(
        shape="cylinder", count=count, rmin=3, rmax=4, height=10, inner_ratio=0.5, ecs="tight"
    )


def simulate(count: int = 5) -> sd.Result:
    sequences = [sd.PGSE(small_delta="5 ms", big_delta=f"{time} ms") for time in (5, 10, 20)]
    protocol = sd.Protocol(sequences=sequences, b=[0, 100, 500], directions=[[1, 1, 1]])
    solver, output = sd.Solver(models=["btpde", "hadc"]), sd.Output(fields=True)
    return sd.simulate(
        axons(count), sd.Tissue(diffusivity=2e-3), protocol, solver=solver, output=output
    )


def main() -> None:
    show(simulate(), "myelin")


if __name__ == "__main__":
    main()
