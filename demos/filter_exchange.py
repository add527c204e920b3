"""The apparent exchange rate of filter exchange, against the true rate, in endless axons."""

from showing import say, show

import spindoctor_fx as sd

AXONS = sd.Cells(
    shape="cylinder", count=1, rmin=2, rmax=2, height=1, ecs="periodic", volume_fraction=0.5
)
BLOCK = {"small_delta": "4 ms", "big_delta": "10 ms"}
FILTER = {f"filter_{key}": time for key, time in BLOCK.items()} | {"filter_b": 1500}
PERMEABILITIES = (1e-6, 3e-6, 1e-5, 3e-5)


def case(permeability: float = 3e-6, times: tuple[int, ...] = (10, 30, 100, 300)) -> sd.Case:
    """Axons of this permeability in m/s, measured across them at these mixing times in ms."""
    sequences = [sd.FEXI(mixing_time=f"{time} ms", **FILTER, **BLOCK) for time in times]
    return sd.Case(
        geometry=AXONS,
        tissue=sd.Tissue(diffusivity=2e-3, permeability=permeability, t1="1.2 s"),
        protocol=sd.Protocol(sequences=sequences, b=[0, 500], directions=[1, 0, 0]),
        solver=sd.Solver(models=["btpde", "karger"]),
    )


def true_rate(result: sd.Result, permeability: float) -> float:
    """Return κ A (1/V₁ + 1/V₂), in 1/s."""
    return 1e6 * permeability * result.area[0].item() * (1 / result.volume).sum().item()


if __name__ == "__main__":
    show(result := sd.simulate(case()), "filter_exchange")
    rates = sd.sweep(case(), {"permeability": PERMEABILITIES}).isel(series=0)
    say("permeability (m/s)  true rate (1/s)  AXR, Bloch-Torrey  AXR, Kärger")
    for kappa, found in zip(PERMEABILITIES, rates.axr.values, strict=True):
        say(f"{kappa:18g}{true_rate(result, kappa):17.3f}{found[0]:19.3f}{found[1]:13.3f}")
