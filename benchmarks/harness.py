"""Timing whole commands."""

import os
import shutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import spindoctor_fx as sd

MESHES = Path(__file__).parents[1] / "meshes"
PAPER_B = [100, 500, 1000, 2000, 3000, 6000, 10000]
PGSE = sd.PGSE(small_delta=10_000, big_delta=13_000)
WATER = sd.Tissue(diffusivity=2e-3)
SHELLS = sd.Protocol(sequences=PGSE, b=[1000, 2000, 3000], directions=180)


def data_file(name: str) -> Path:
    """Return a public file that the repository does not hold, or stop the benchmarks."""
    file = Path(os.environ.get("SPINDOCTOR_FX_DATA", ""), name).resolve()
    if not file.exists():
        sys.exit(f"SPINDOCTOR_FX_DATA must name a folder with {name}")
    return file


def command(
    case: sd.Case, ranks: int = 1, repeats: int = 1, module: str = "spindoctor_fx"
) -> tuple[float, sd.Result]:
    """The least seconds of `spindoctor-fx run` into a new folder, with meshing, and its result."""
    launcher = shutil.which("mpirun", path=Path(sys.executable).parent) or "mpirun"
    times = []
    for _ in range(repeats):
        with tempfile.TemporaryDirectory() as folder:
            file = Path(folder, "case.toml")
            file.write_text(sd.to_toml(case))
            words = [sys.executable, "-m", module, "run", file, "-o", folder + "/out"]
            words = [launcher, "-n", str(ranks)] * (ranks > 1) + words
            variables = os.environ | {"SPINDOCTOR_FX_MESH_CACHE": folder + "/meshes"}
            start = time.perf_counter()
            done = subprocess.run(words, capture_output=True, text=True, env=variables)
            times.append(time.perf_counter() - start)
            if done.returncode:
                sys.exit(done.stderr)
            result = sd.load_result(folder + "/out")
    return min(times), result


def error(result: sd.Result, reference: sd.Result) -> float:
    return float(abs(result.attenuation.values - reference.attenuation.values).max())


def say(text: str) -> None:
    print(text, flush=True)
