"""Real neurons at default settings: their errors against unreduced runs, and the growth of cost."""

import tempfile
from pathlib import Path

import numpy as np

import spindoctor_fx as sd
from benchmarks.harness import PGSE, SHELLS, WATER, command, data_file, say

SQUARE_WAVE = sd.Waveform(
    times=[0, 2500, 7500, 10_000, 12_000, 14_500, 19_500, 22_000],
    values=[1, -1, 1, 0, -1, 1, -1, 0],
    interpolation="hold",
)
PROTOCOLS = {
    "three shells": (PGSE, [3000, 1000, 2000]),
    "b to 10000": (PGSE, [10_000, 1000]),
    "100 ms": (sd.PGSE(small_delta=5000, big_delta=100_000), [3000, 1000]),
    "100 Hz": (SQUARE_WAVE, [800]),
}


def errors(geometry: sd.SWC | sd.MeshFile, names: list[str]) -> None:
    """Compare a measurement of each protocol with one of degree 3, solved without any basis."""
    random = np.random.default_rng(0)
    for name in names:
        (sequence, b), directions = PROTOCOLS[name], random.normal(size=(30, 3))
        protocol = sd.Protocol(sequences=sequence, b=b, directions=directions)
        case = sd.Case(geometry=geometry, tissue=WATER, protocol=protocol)
        seconds, result = command(case)
        row = result.dataset.isel(measurement=(index := int(result.dataset.b.values.argmax())))
        one = protocol.replace(
            b=[row.b.item()], directions=[[row[u].item() for u in ("ux", "uy", "uz")]]
        )
        finer = {"mesh": sd.MeshOptions(degree=3), "solver": sd.Solver(method="krylov", rtol=2e-5)}
        exact = command(case.replace(protocol=one, **finer))[1].attenuation.item()
        say(
            f"{geometry.file.name}, {name}: {len(b) * 30} measurements in {seconds:.0f} s by "
            f"{result.run['method']}, error {result.attenuation.values[index] - exact:+.1e}"
        )


def stacked(file: Path, copies: int) -> np.ndarray:
    """Return copies of a tree, one above the other, with a thin trunk in place of the somata."""
    rows = np.loadtxt(file)
    soma, height = rows[:, 1] == 1, np.ptp(rows[:, 4]) + 20
    rows[np.isin(rows[:, 6], rows[soma, 0]), 6] = rows[0, 0]
    rows[0, [1, 5]] = 3, 1
    rows, count, parts = rows[rows[:, 1] != 1], rows[:, 0].max(), []
    for number in range(copies):
        parts.append(rows + number * np.array([count, 0, 0, 0, height, 0, count]))
        parts[-1][0, 6] = parts[-2][0, 0] if number else -1
    return np.vstack(parts)


def growth(file: Path) -> None:
    with tempfile.TemporaryDirectory() as folder:
        for copies in (1, 10):
            tree = Path(folder, f"{copies}.swc")
            np.savetxt(tree, stacked(file, copies), "%d %d %.4f %.4f %.4f %.4f %d")
            case = sd.Case(geometry=sd.SWC(file=tree), tissue=WATER, protocol=SHELLS)
            seconds, result = command(case, module="benchmarks.probe")
            run = result.run
            say(
                f"{copies} x {file.name}: {run['unknowns']:,} unknowns, {seconds:.0f} s, "
                f"{run['gigabytes']:.1f} GB by {run['method']}; {run['seconds']}"
            )


def main() -> None:
    spindle = data_file("swc/04b_spindle3aFI.swc")
    errors(sd.SWC(file=spindle), list(PROTOCOLS))
    errors(sd.MeshFile(file=data_file("neurons/03b_spindle4aACC.msh")), ["b to 10000"])
    errors(sd.SWC(file=data_file("swc/1-2-1.CNG.swc")), ["three shells"])
    growth(spindle)
