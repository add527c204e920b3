"""Unfriendly machines, mistaken units, and problems that cannot fit."""

import subprocess
import warnings

import numpy as np
import pytest
from helpers import (
    COMMAND,
    EXACT,
    WATER,
    as_geometry,
    box_mesh,
    cli,
    environment,
    exact_error,
    protocol,
    sets,
)
from mpi4py import MPI

import spindoctor_fx as sd
from spindoctor_fx.driver.plan import Plan

CASE = EXACT / "myelin_t2.toml"
QUICK = sets("acquisition.b=[1000]", "tissue.permeability=0", "mesh.degree=1")


def test_a_foreign_launcher_gets_one_message(tmp_path):
    said = [
        cli(
            "run",
            CASE,
            "-o",
            tmp_path,
            status=1,
            OMPI_COMM_WORLD_SIZE="2",
            OMPI_COMM_WORLD_RANK=rank,
        ).stderr
        for rank in "01"
    ]
    assert "each believes that it is alone" in said[0]
    assert not said[1]
    assert not list(tmp_path.iterdir())


def test_a_real_petsc_is_explained(monkeypatch):
    from petsc4py import PETSc

    monkeypatch.setattr(PETSc, "ScalarType", np.float64)
    with pytest.raises(sd.SimulationError, match="complex"):
        sd.simulate(sd.load_case(CASE))


def test_the_form_cache(tmp_path):
    """Filled by two jobs at once, it serves without a compiler or a home, and heals itself."""
    cache, nowhere = tmp_path / "cache", {"HOME": "/proc/none", "XDG_CACHE_HOME": ""}
    variables = nowhere | {"SPINDOCTOR_FX_CACHE": str(cache)}

    def words(name):
        return ["run", CASE, "-o", tmp_path / name, *QUICK]

    [*_, message] = cli(*words("a"), status=1, CC="no-such-cc", **variables).stderr.splitlines()
    assert "compiler 'no-such-cc' is missing" in message
    jobs = [
        subprocess.Popen([*COMMAND, *words(name)], env=environment(**variables)) for name in "ab"
    ]
    assert [job.wait() for job in jobs] == [0, 0]
    expected = cli(*words("c"), CC="no-such-cc", **variables).stdout
    first, second, *_ = sorted(cache.rglob("*.so"))
    first.write_bytes(first.read_bytes()[:5000])
    second.write_bytes(bytes(second.stat().st_size))
    assert cli(*words("d"), **variables).stdout == expected
    assert cli(*words("e"), CC="no-such-cc", **variables).stdout == expected


def test_a_failure_in_gmsh_is_one_plain_error(monkeypatch):
    import gmsh

    def fail(_):
        raise Exception("no room")

    monkeypatch.setattr(gmsh.model.mesh, "generate", fail)
    with pytest.raises(sd.SimulationError, match="Gmsh failed: no room"):
        sd.simulate(sd.load_case(CASE))
    assert not gmsh.isInitialized()


def test_a_nan_is_never_a_result(tmp_path, monkeypatch):
    monkeypatch.setattr("spindoctor_fx.solvers.krylov.expm", lambda matrix: np.nan * matrix)
    with pytest.raises(sd.SimulationError):
        sd.simulate(sd.load_case(CASE, ["solver.method=krylov"]), folder=tmp_path)
    assert not [*tmp_path.glob("*.csv"), *tmp_path.glob("checkpoint/*.h5")]


@pytest.mark.parametrize(
    ("overrides", "cure"),
    [
        (["sequence.small_delta=10", "sequence.big_delta=13"], '"13 ms"'),
        (["sequence.small_delta=10"], "more than any scanner"),
        (["tissue.diffusivity=2"], '"2 um^2/ms"'),
        (["tissue.diffusivity.2=2e-9"], '"2e-09 m^2/s"'),
        (["tissue.t2=80"], '"80 ms"'),
        (["tissue.permeability=10"], '"10 um/s"'),
        (["acquisition.b=[0, 1, 3]"], '"3 ms/um^2"'),
        (["acquisition.b=[1e9]"], '"1e+09 s/m^2"'),
        (["acquisition={g=[80], directions=1}"], '"80 mT/m"'),
        (["geometry.radii=[1e-6, 2e-6, 5e-6]"], '"5e-06 m"'),
        ([], None),
    ],
)
def test_likely_unit_mistakes_are_flagged(overrides, cure):
    with warnings.catch_warnings(record=True, action="always") as caught:
        sd.describe(sd.load_case(CASE, overrides))
    assert cure in str(caught[0].message) if cure else not caught


def test_a_mesh_in_metres_is_flagged(tmp_path):
    box = as_geometry(box_mesh((4e-6, 2e-6, 2e-6), (2, 1, 1)), tmp_path / "box.msh")
    case = sd.Case(geometry=box, tissue=WATER, protocol=protocol())
    with pytest.warns(sd.SimulationWarning, match='geometry.unit = "m"'):
        sd.describe(case)
    assert sd.simulate(case.replace(geometry=box.replace(unit="m"))).volume.item() == pytest.approx(
        16
    )


SPHERES = sd.Cells(shape="sphere", count=3, rmin=2, rmax=3, ecs="tight")
AXONS = SPHERES.replace(shape="cylinder", height=5, count=20)


@pytest.mark.parametrize(
    ("geometry", "options"),
    [
        (SPHERES.replace(count=1_000_000), {}),
        (sd.Layers(shape="sphere", radii=[300]), {"mesh": sd.MeshOptions(size=0.01)}),
        (AXONS.replace(height=1e9, twist=0.1), {}),
        (None, {"mesh": sd.MeshOptions(size=1e-4)}),
    ],
)
def test_what_cannot_fit_is_refused_before_meshing(tmp_path, geometry, options):
    geometry = geometry or as_geometry(box_mesh((4, 2, 2), (2, 1, 1)), tmp_path / "box.msh")
    with pytest.raises(sd.InputError, match=r"unknowns and .* GB"):
        sd.simulate(geometry, WATER, protocol(), **options)


@pytest.mark.parametrize(
    "geometry",
    [
        SPHERES,
        AXONS,
        AXONS.replace(count=2, bend=0.05, ecs="box"),
        sd.Layers(shape="sphere", radii=[3, 8]),
    ],
)
def test_the_estimate_of_the_unknowns_is_within_a_factor_of_three(geometry):
    case = sd.Case(geometry=geometry, tissue=WATER, protocol=protocol([0]))
    size = Plan(case, MPI.COMM_SELF, lambda _: None).recipe.size
    assert 1 / 3 < size.unknowns / sd.simulate(case).run["unknowns"] < 3


@pytest.mark.parametrize(
    ("name", "overrides"),
    [
        ("three_layer_cylinder_slow", []),
        ("three_layer_cylinder_fast", ["solver.method=ts"]),
        ("myelin_t2", []),
        ("myelin_t2", ["mesh.degree=1"]),
        ("sequences", []),
    ],
)
@pytest.mark.filterwarnings("ignore::spindoctor_fx.SimulationWarning")
def test_the_error_estimate_is_within_a_factor_of_three(tmp_path, name, overrides):
    sd.simulate(sd.load_case(EXACT / f"{name}.toml", overrides), folder=tmp_path, verify=True)
    result = sd.load_result(tmp_path)
    assert 1 / 3 < result.run["error_estimate"] / exact_error(name, result) < 3
    assert "estimated error" in str(result)


def test_verifying_an_imported_mesh_sees_the_error_of_linear_elements(tmp_path):
    from reference import radial

    box = as_geometry(box_mesh((10, 6, 2), (4, 3, 1)), tmp_path / "box.msh")
    with pytest.warns(sd.SimulationWarning, match="error is about"):
        result = sd.simulate(
            box, WATER, protocol([2000]), mesh=sd.MeshOptions(degree=1), verify=True
        )
    exact = radial.box_signal((10, 6, 2), radial.pgse(10_000, 13_000), [2000], (1, 1, 0), 2e-3)
    assert result.run["error_estimate"] == pytest.approx(
        abs(result.attenuation.item() - exact.item()), rel=0.2
    )
