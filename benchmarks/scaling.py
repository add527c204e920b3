"""Growth with the number of nodes, of cells and of ranks."""

import spindoctor_fx as sd
from benchmarks.harness import MESHES, WATER, command, say


def main() -> None:
    case = sd.load_case(MESHES / "ecs200axons.toml", ["acquisition.b=1000"])
    sizes = [case.replace(geometry=case.geometry.replace(count=count)) for count in (17, 200)]
    (short, small), (long, large) = (command(size, module="benchmarks.probe") for size in sizes)
    nodes, memory = (large.run[key] / small.run[key] for key in ("nodes", "gigabytes"))
    say(
        f"{nodes:.1f} times the nodes: {long / short:.1f} times the time, {memory:.1f} times the memory"
    )

    tissue, quick = WATER.replace(permeability=1e-5), case.protocol.replace(b=0)
    for count, size in ((10, 0.15), (1000, 2)):
        cells = case.geometry.replace(count=count, only=None)
        for _ in range(2):  # The first may compile forms.
            run = sd.simulate(cells, tissue, quick, mesh=sd.MeshOptions(degree=2, size=size)).run
        each = run["seconds"]["assemble"] / run["unknowns"] * 1e6
        say(
            f"{count} permeable cells, {run['unknowns']:,} unknowns: {each:.1f} µs each to assemble"
        )

    small = case.replace(geometry=case.geometry.replace(count=17), protocol=quick)
    for ranks in (2, 4, 8):
        split = small.replace(solver=small.solver.replace(ranks_per_group=ranks))
        run = command(split, ranks, module="benchmarks.probe")[1].run
        own = run["unknowns"] / ranks
        say(
            f"{ranks} ranks: {own:,.0f} unknowns each, halo {run['halo']} = {run['halo'] / own ** (2 / 3):.1f} n^(2/3)"
        )
