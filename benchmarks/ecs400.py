"""ECS400axons at default settings, against Crank-Nicolson on a 3D mesh of the paper's size."""

import spindoctor_fx as sd
from benchmarks import baselines
from benchmarks.harness import MESHES, command, error, say
from spindoctor_fx.driver.preview import solid_mesh


def main() -> None:
    case = sd.load_case(MESHES / "ecs400axons.toml")
    exact = sd.simulate(case, solver=sd.Solver(accuracy=3e-5))
    linear = case.replace(mesh=sd.MeshOptions(degree=1, size=0.8, layer=1))
    converged = sd.simulate(linear, solver=sd.Solver(reduce=False, method="krylov", rtol=1e-6))
    mesh, vectors = solid_mesh(linear), baselines.vectors_of(exact)
    step, theirs, signals = baselines.largest_step(mesh, vectors, converged.attenuation.values)
    ours, result = command(case, repeats=3)
    worst = abs(signals - exact.attenuation.values).max()
    say(
        f"Crank-Nicolson, {len(mesh.points):,} nodes: {theirs:.1f} s (step {step:.0f} µs, error {worst:.1e})"
    )
    say(f"ours: {ours:.2f} s (error {error(result, exact):.1e}): {theirs / ours:.1f} times faster")
