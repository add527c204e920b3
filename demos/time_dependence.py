"""ADC and kurtosis against diffusion time and frequency, and the Laplace modes behind them."""

from mpi4py import MPI
from showing import say, show

import spindoctor_fx as sd


def simulate(count: int = 4, times: tuple[int, ...] = (2, 5, 10, 20, 50, 100)) -> sd.Result:
    """Leaky axons in a box, measured across them at these values of Δ, in ms."""
    axons = sd.Cells(
        shape="cylinder", height=1, count=count, rmin=2, rmax=4, ecs="box", ecs_gap=0.1
    )
    pulsed = [sd.PGSE(small_delta="1 ms", big_delta=f"{time} ms") for time in times]
    lobes = {"small_delta": "20 ms", "big_delta": "25 ms"}
    oscillating = [sd.CosOGSE(periods=2**n, **lobes) for n in range(len(times) // 2)]
    protocol = sd.Protocol(sequences=pulsed + oscillating, b=[0, 300], directions=[1, 0, 0])
    tissue = sd.Tissue(diffusivity=2e-3, permeability="10 um/s")
    return sd.simulate(axons, tissue, protocol, output=sd.Output(eigenvalues=count + 12))


if __name__ == "__main__":
    result = simulate()
    show(result, "time_dependence")
    table = result.time_dependence[["adc", "kurtosis"]].sel(model="btpde", drop=True)
    say(table.drop_vars(["mixing_time", "directions"]).to_dataframe().to_string())
    if MPI.COMM_WORLD.rank == 0:
        sd.plot.time_dependence(result, "out/time_dependence/time_dependence.png")
        sd.plot.modes(result, "out/time_dependence/modes.png")
