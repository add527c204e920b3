"""A dictionary of signals from one sweep, and a tissue's properties found by looking them up."""

from showing import say

import spindoctor_fx as sd

CASE = sd.Case(
    geometry=sd.Cells(shape="cylinder", count=5, rmin=2, rmax=4, height=2, ecs="tight"),
    tissue=sd.Tissue(diffusivity="2 um^2/ms"),
    protocol=sd.Protocol(
        sequences=[sd.PGSE(small_delta="3 ms", big_delta=f"{ms} ms") for ms in (5, 60)],
        b=[100, 300, 1000, 4000],
        directions=[1, 0, 0],
    ),
)


def look_up(diffusivity: float, permeability: float, steps: int = 7) -> dict[str, float]:
    """The entry that is nearest to the signal of a tissue whose cells have these properties."""
    vary = {"diffusivity.out": f"0.5e-3:2e-3:{steps}", "permeability": f"1e-6:1e-4:{steps}:log"}
    dictionary = sd.sweep(CASE, vary, folder="out/dictionary", force=True).attenuation
    tissue = sd.Tissue(diffusivity={"out": diffusivity, "ecs": 2e-3}, permeability=permeability)
    misfit = ((dictionary - sd.simulate(CASE, tissue).attenuation) ** 2).sum("measurement")
    best = misfit.isel(misfit.argmin(...))
    return {name: best[name].item() for name in misfit.dims}


if __name__ == "__main__":
    say("for 1.04e-3 mm²/s and 2e-5 m/s the nearest entry is", look_up(1.04e-3, 2e-5))
    say("see out/dictionary/signals.csv")
