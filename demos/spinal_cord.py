"""The size of axons in spinal cord, from signals whose gradients lie across the axons.

    python spinal_cord.py [SCHEME SIGNALS [HISTOLOGY]]

SCHEME is Camino's, of PGSE. SIGNALS is a CSV file with a heading, a row for each measurement and a
column for each voxel. HISTOLOGY is one with a row for each of those voxels, and the columns that
`STAINED` names. Without files, the demo makes its own data by the analytical method.

Only high b-values are fitted. There the water between the axons has lost its signal, so the
model is the axons alone, and their share of the water is part of the fitted scale.
"""

import sys
from pathlib import Path

import numpy as np
import xarray as xr
from mpi4py import MPI
from scipy import stats
from showing import say

import spindoctor_fx as sd

OUT = Path("out/spinal_cord")
LEAST_B = 15_000  # Here water that diffuses at 0.3 µm²/ms has 1% of its signal left.
RADII = stats.gamma.ppf((np.arange(12) + 0.5) / 12, 6, scale=0.25)  # Their mean is about 1.5 µm.
WATER = sd.Tissue(diffusivity="1 um^2/ms")  # Of fixed tissue. The myelin lets nothing through.
STAINED = {"axonEquivDiameter": "by_number", "axonEquivDiameter_axonvolumeCorrected": "by_volume"}


def written(name: str, rows: np.ndarray, heading: str) -> Path:
    if MPI.COMM_WORLD.rank == 0:
        OUT.mkdir(parents=True, exist_ok=True)
        np.savetxt(OUT / name, rows, "%.8g", header=heading, comments="")
    MPI.COMM_WORLD.barrier()
    return OUT / name


def measured(scheme: str, signals: str) -> tuple[sd.Protocol, np.ndarray]:
    """Keep the high b-values, each with the mean of its signals over the directions."""
    lines = Path(scheme).read_text().splitlines()
    rows = np.loadtxt([line for line in lines if not line.upper().startswith("VERSION")])
    data = np.loadtxt(signals, delimiter=",", skiprows=1, ndmin=2)
    if len(data) != len(rows):
        sys.exit(f"{signals} has {len(data)} rows below its heading, but {scheme} has {len(rows)}")
    g, big_delta, small_delta = rows[:, 3:6].T
    high = (2.67513e8 * g * small_delta) ** 2 * (big_delta - small_delta / 3) / 1e6 >= LEAST_B
    if not high.any():
        sys.exit(f"{scheme} has no b-value from {LEAST_B} s/mm², which this model needs")
    keys = np.column_stack([rows[:, 4:7], g.round(4)])[high]
    kept, which = np.unique(keys, axis=0, return_inverse=True)
    means = np.array([data[high][which == row].mean(axis=0) for row in range(len(kept))])
    table = np.array([[1, 0, 0, amplitude, *timing] for *timing, amplitude in kept])
    return sd.Protocol(scheme=written("kept.scheme", table, "VERSION: STEJSKALTANNER")), means


def made_up(scales: list[float], radii: np.ndarray = RADII) -> tuple[sd.Protocol, np.ndarray]:
    """Return a small protocol, and noisy signals of the axons at these scales."""
    pgse, series = sd.PGSE(small_delta="8 ms", big_delta="25 ms"), sd.Solver(method="analytical")
    protocol = sd.Protocol(sequences=pgse, g=np.linspace(0.4, 0.8, 9), directions=[1, 0, 0])

    def signal(radius: float) -> np.ndarray:
        axon = sd.Layers(shape="cylinder", radii=[radius], height=1)
        return sd.simulate(axon, WATER, protocol, solver=series).signal.values.real

    clean = np.transpose([sum(map(signal, scale * radii)) for scale in scales])
    return protocol, clean * (1 + np.random.default_rng(0).normal(size=clean.shape) / 500)


def fit(protocol: sd.Protocol, data: np.ndarray, radii: np.ndarray = RADII) -> xr.Dataset:
    """Fit each voxel, and add its axons' mean diameter, by number and by volume, in µm."""
    row = np.column_stack([3 * np.cumsum(radii), 0 * radii, radii])
    axons = sd.Cells(shape="cylinder", file=written("axons.txt", row, "x y r"), height=1)
    case = sd.Case(geometry=axons, tissue=WATER, protocol=protocol, solver=sd.Solver(accuracy=2e-3))
    model = sd.build_model(case, {"scale": (0.3, 2.5)}, progress=True)
    found = sd.fit(model, data, folder=OUT, force=True)
    scale = found.value.sel(parameter="scale", drop=True)
    by_volume = np.average(radii, weights=radii**2)
    return found.assign(by_number=2 * scale * radii.mean(), by_volume=2 * scale * by_volume)


def compare(found: xr.Dataset, histology: str) -> None:
    stained = np.genfromtxt(histology, delimiter=",", names=True)
    for column, name in STAINED.items():
        ours, theirs = found[name].values, stained[column]
        say(
            f"mean diameter {name.replace('_', ' ')}: {ours.mean():.2f} µm fitted and "
            f"{theirs.mean():.2f} µm stained; r = {np.corrcoef(ours, theirs)[0, 1]:.2f} over "
            f"{len(ours)} voxels; RMS difference {np.sqrt(np.mean((ours - theirs) ** 2)):.2f} µm"
        )


if __name__ == "__main__":
    if len(files := sys.argv[1:]) not in (0, 2, 3):
        sys.exit(__doc__)
    if files:
        found = fit(*measured(*files[:2]))
    else:
        found = fit(*made_up(scales := [0.7, 1.0, 1.4]))
        say("the scales", scales, "come back as", found.value.values[:, 0].round(2))
    say("mean diameters in µm:", found.by_number.values.round(2))
    if files[2:]:
        compare(found, files[2])
    if MPI.COMM_WORLD.rank == 0:
        sd.plot.fit(found, OUT / "fit.png")
    say(f"see {OUT}/fit.csv and fit.png")
