"""What several test modules share."""

import csv
import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np

import spindoctor_fx as sd
from spindoctor_fx.geometry.files import write_mesh
from spindoctor_fx.geometry.mesh.refine import extruded
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh

ROOT = Path(__file__).parents[1]
EXACT = ROOT / "tests" / "exact"
PGSE = sd.PGSE(small_delta=10_000, big_delta=13_000)
WATER = sd.Tissue(diffusivity=2e-3)
COMMAND = [sys.executable, "-m", "spindoctor_fx"]


def protocol(b=(1000,), direction=(1, 1, 0), sequence=PGSE):
    return sd.Protocol(sequences=sequence, b=list(b), directions=[direction])


def by_number(values):
    return dict(enumerate(values, start=1))


def relative(result):
    """Signals by measurement and compartment, over the initial magnetization."""
    return result.compartment_signal.values / float((result.volume * result.dataset.density).sum())


def worst(found, expected):
    """The largest error of any compartment's signal, or of their sum."""
    difference = found - expected
    return max(np.abs(difference).max(), np.abs(difference.sum(axis=1)).max())


def read_csv(path):
    with Path(path).open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file))


def exact_error(name, result):
    """The largest distance of a result from the stored exact signals of a case."""
    signals, data, errors = relative(result), result.dataset, []
    for row in read_csv(EXACT / "signals.csv"):
        case, sequence, b, compartment, value = row.values()
        if case == name:
            [found] = signals[(data.sequence.values == int(sequence)) & (data.b.values == float(b))]
            found = found.sum() if compartment == "all" else found[int(compartment) - 1]
            errors.append(abs(found - float(value)))
    return max(errors)


def box_mesh(sides, counts, tag=lambda centres: np.ones(len(centres), int)):
    """A box from the origin; `tag` gives each cell's compartment from its centre."""
    x, y, z = (np.linspace(0, side, count + 1) for side, count in zip(sides, counts, strict=True))
    points = np.array([(a, b) for a in x for b in y])
    first = np.array([i * len(y) + j for i in range(counts[0]) for j in range(counts[1])])
    triangles = np.vstack([first[:, None] + [0, step, len(y) + 1] for step in (1, len(y))])
    mesh = extruded(TaggedMesh(points, triangles, np.ones(len(triangles), int), {}), z)
    tags = np.asarray(tag(mesh.points[mesh.cells].mean(axis=1)))
    return TaggedMesh(
        mesh.points, mesh.cells, tags, dict.fromkeys(np.unique(tags).tolist(), "region")
    )


def as_geometry(mesh, path, **arguments):
    write_mesh(mesh, path)
    return sd.MeshFile(file=path, **arguments)


def with_ranks(command, ranks):
    launcher = shutil.which("mpirun", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    return [*([launcher, "-n", str(ranks)] if ranks > 1 else []), *map(str, command)]


def environment(**changes):
    """Open MPI needs leave to run as root, and on more ranks than cores."""
    leave = ("OMPI_ALLOW_RUN_AS_ROOT", "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM")
    spare = {"PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe"}
    spare["MPIR_CVAR_CH4_PROGRESS_THROTTLE"] = "1"  # MPICH's ranks otherwise spin while they wait.
    return os.environ | dict.fromkeys(leave, "1") | spare | changes


def launch(command, ranks=1, status=0, cwd=None, **variables):
    """Run a program, and check its exit status."""
    done = subprocess.run(
        with_ranks(command, ranks),
        capture_output=True,
        text=True,
        timeout=400,
        cwd=cwd,
        env=environment(**variables),
        stdin=subprocess.DEVNULL,
    )
    assert done.returncode == status, done.stdout + done.stderr
    return done


def cli(*arguments, **how):
    return launch([*COMMAND, *arguments], **how)


def sets(*overrides):
    return [word for override in overrides for word in ("--set", override)]
