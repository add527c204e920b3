"""PGSE against double PGSE, in myelinated axons."""

from myelin import axons
from showing import show

import spindoctor_fx as sd


def simulate(count: int = 5) -> sd.Result:
    timing = {"small_delta": "10 ms", "big_delta": "13 ms"}
    protocol = sd.Protocol(
        sequences=[sd.PGSE(**timing), sd.DoublePGSE(**timing)],
        b=[0, 100, 500, 1000, 2000, 3000, 6000, 10000],
        directions=[[1, 1, 1]],
    )
    return sd.simulate(axons(count), sd.Tissue(diffusivity=2e-3), protocol)


def main() -> None:
    show(simulate(), "double_pgse")


if __name__ == "__main__":
    main()
