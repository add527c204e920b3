"""The paper's validation case, with slow and with fast exchange."""

from showing import show

import spindoctor_fx as sd


def simulate(permeability: float) -> sd.Result:
    layers = sd.Layers(shape="cylinder", radii=[2.5, 5, 10], height=1)
    tissue = sd.Tissue(diffusivity=2e-3, permeability=permeability)
    sequence = sd.PGSE(small_delta="10 ms", big_delta="13 ms")
    b = [0, 100, 500, 1000, 2000, 3000, 6000, 10000]
    protocol = sd.Protocol(sequences=sequence, b=b, directions=[[1, 1, 0]])
    return sd.simulate(layers, tissue, protocol, output=sd.Output(fields=True))


def main() -> None:
    show(simulate(1e-5), "three_layers_slow")
    show(simulate(1e-4), "three_layers_fast")


if __name__ == "__main__":
    main()
