"""The neuron 03b_spindle4aACC with linear elements, against both baselines."""

import os
from pathlib import Path

from matplotlib.figure import Figure

import spindoctor_fx as sd
from benchmarks import baselines
from benchmarks.harness import PAPER_B, PGSE, WATER, command, error, say
from spindoctor_fx.geometry.files import read_mesh


def main() -> None:
    file = Path(os.environ.get("SPINDOCTOR_FX_DATA", ""), "neurons", "03b_spindle4aACC.msh")
    if not file.exists():
        say("skipped: SPINDOCTOR_FX_DATA must name a folder with neurons/03b_spindle4aACC.msh")
        return
    protocol = sd.Protocol(sequences=PGSE, b=[0, *PAPER_B], directions=[[1, 1, 0]])
    geometry, linear = sd.MeshFile(file=file.resolve()), sd.MeshOptions(degree=1)
    case = sd.Case(geometry=geometry, tissue=WATER, protocol=protocol, mesh=linear)
    mesh = read_mesh(geometry.file)
    exact = sd.simulate(case, solver=sd.Solver(method="krylov", rtol=1e-9))
    vectors, truth = baselines.vectors_of(exact), exact.attenuation.values
    step, theirs, signals = baselines.largest_step(mesh, vectors, truth)
    ours, result = command(case, repeats=3)
    say(
        f"8 b-values: Crank-Nicolson {theirs:.1f} s (step {step:.0f} µs, error {abs(signals - truth).max():.0e})"
    )
    say(
        f"  ours {ours:.2f} s ({result.run['method']}, {sum(result.run['seconds'].values()):.2f} s of it "
        f"computing, error {error(result, exact):.0e}): {theirs / ours:.1f} times faster"
    )
    _plot(case, exact, mesh, step)

    case = case.replace(protocol=sd.Protocol(sequences=PGSE, b=[1000, 2000, 3000], directions=180))
    ours, result = command(case, repeats=3)
    exact = sd.simulate(case, solver=sd.Solver(accuracy=2e-5))
    theirs, signals = baselines.eigenmodes(mesh, baselines.vectors_of(result))
    say(
        f"540 measurements: eigenmodes {theirs:.1f} s (error {abs(signals - exact.attenuation.values).max():.0e})"
    )
    say(
        f"  ours {ours:.2f} s ({result.run['method']}, {sum(result.run['seconds'].values()):.2f} s of it "
        f"computing, error {error(result, exact):.0e}): {theirs / ours:.1f} times faster"
    )


def _plot(case: sd.Case, exact: sd.Result, mesh, step: float) -> None:
    vectors, truth = baselines.vectors_of(exact), exact.attenuation.values
    runs = {
        "Crank-Nicolson baseline": [
            baselines.crank_nicolson(mesh, vectors, k * step) for k in (3, 1, 0.4)
        ],
        "eigenmode baseline": [baselines.eigenmodes(mesh, vectors, n) for n in (100, 245, 400)],
    }
    for method, accuracies in (
        ("ts", (3e-2, 1e-3, 1e-4)),
        ("krylov", (0.1, 1e-3, 1e-5)),
        ("modal", (1e-2, 1e-3, 1e-5)),
    ):
        timed = [
            command(case.replace(solver=sd.Solver(method=method, accuracy=a))) for a in accuracies
        ]
        runs[f'method = "{method}"'] = [(s, result.attenuation.values) for s, result in timed]
    figure = Figure(figsize=(6.4, 4), dpi=110, layout="constrained")
    axes = figure.subplots()
    for label, points in runs.items():
        errors = [abs(signals - truth).max() for _, signals in points]
        axes.loglog(
            [s for s, _ in points], errors, "s--" if "baseline" in label else "o-", label=label
        )
    axes.set(xlabel="time for eight b-values (s)", ylabel="worst error of S / S(0)")
    axes.set_xticks([2, 5, 10, 20, 50], ["2", "5", "10", "20", "50"])
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.grid(alpha=0.3)
    axes.legend()
    Path("out").mkdir(exist_ok=True)
    figure.savefig("out/error_against_time.png")
