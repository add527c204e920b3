"""White matter without end: how the space between the axons slows water as time goes on."""

from showing import say, show

import spindoctor_fx as sd


def simulate(count: int = 40) -> sd.Result:
    axons = sd.Cells(
        shape="cylinder",
        height=2,
        ecs="periodic",
        count=count,
        volume_fraction=0.65,
        gamma_shape=6,
        gamma_scale=0.25,
    )
    sequences = [sd.PGSE(small_delta=500, big_delta=f"{ms} ms") for ms in (1, 5, 50)]
    protocol = sd.Protocol(sequences=sequences, b=[0, 100, 300, 1000], directions=[1, 0, 0])
    how = {"solver": sd.Solver(models=["btpde", "hadc"]), "output": sd.Output(fields=True)}
    return sd.simulate(axons, sd.Tissue(diffusivity=2e-3), protocol, **how)


if __name__ == "__main__":
    result = simulate()
    show(result, "periodic_axons")
    say("HADC of the space between the axons:", result.compartment_adc.values[1, :, -1])
