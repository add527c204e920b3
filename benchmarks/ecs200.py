"""ECS200axons in 3D with PETSc TS, on one rank and on two."""

import spindoctor_fx as sd
from benchmarks.harness import MESHES, command, error, say


def _measured(case: sd.Case, ranks: int, title: str) -> tuple[float, sd.Result]:
    seconds, result = command(case, ranks, module="benchmarks.probe")
    exact = sd.simulate(case, mesh=sd.MeshOptions(), solver=sd.Solver(accuracy=3e-5))
    run, each = result.run, result.dataset["seconds"].values[result.dataset["b"].values > 0]
    say(
        f"{title}, {ranks} rank(s): {run['nodes']:,} nodes, {seconds:.0f} s in all, {run['seconds']}, "
        f"{run['gigabytes']:.1f} GB, error {error(result, exact):.1e}\n"
        f"  each b-value {each.round(1)} s = {(each / run['product']).round()} products of "
        f"{run['product'] * 1e3:.1f} ms; {run['iterations']} iterations in {run['solves']} solves; "
        f"halo {run['halo']}"
    )
    return seconds, result


def default_solid() -> tuple[sd.Case, sd.Case]:
    """Return the solid at b = 1000 along (1,1,1) without mesh settings, and its reference."""
    case = sd.load_case(MESHES / "ecs200axons.toml")
    protocol = case.protocol.replace(b=1000, directions=[1, 1, 1])
    solid = case.replace(protocol=protocol, mesh=sd.MeshOptions())
    return solid, solid.replace(solver=sd.Solver(accuracy=3e-5))


def main() -> None:
    case = sd.load_case(MESHES / "ecs200axons.toml")
    whole, two = _measured(case, 2, "(1,1,0)")
    one = _measured(case, 1, "(1,1,0)")[1]
    gain = one.run["seconds"]["solve"] / two.run["seconds"]["solve"]
    say(f"two ranks solve {gain:.2f} times faster than one; they differ by {error(one, two):.0e}")
    plain = case.replace(mesh=sd.MeshOptions(), solver=sd.Solver())
    seconds, reduced = command(plain, repeats=2)
    exact = sd.simulate(plain, solver=sd.Solver(accuracy=3e-5))
    say(
        f"reduced: {seconds:.1f} s, {whole / seconds:.0f} times faster, error {error(reduced, exact):.1e}"
    )
    _measured(
        case.replace(protocol=case.protocol.replace(b=1000, directions=[1, 1, 1])),
        2,
        "(1,1,1), b = 1000",
    )
    _measured(case.replace(protocol=case.protocol.replace(b=10_000)), 2, "b = 10000")
    _measured(default_solid()[0], 2, "(1,1,1), b = 1000, no mesh settings")
