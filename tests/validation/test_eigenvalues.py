"""The Laplace eigenvalues and their modes, against exact ones."""

import itertools

import numpy as np
import pytest
from helpers import WATER, as_geometry, box_mesh, cli, read_csv
from scipy.optimize import brentq
from scipy.special import j1, jnp_zeros, spherical_jn

import spindoctor_fx as sd
from spindoctor_fx.driver import spectrum
from spindoctor_fx.geometry.mesh.tagged import TaggedMesh

SIGMA = 2e-3
DISK = sd.Layers(shape="cylinder", radii=[4], height=50)
pytestmark = pytest.mark.filterwarnings(
    "ignore::spindoctor_fx.SimulationWarning", "error:.*eigenvalues"
)


def case(geometry, count, tissue=WATER, **solver):
    pulses = sd.PGSE(small_delta=1, big_delta=1)
    return sd.Case(
        geometry=geometry,
        tissue=tissue,
        protocol=sd.Protocol(sequences=pulses, b=0, directions=[1, 0, 0]),
        solver=sd.Solver(models="sta", **solver),
        output=sd.Output(eigenvalues=count),
        mesh=sd.MeshOptions(size=50, degree=1),
    )


def roots(function, places):
    changes = np.flatnonzero(np.diff(np.sign(function(places))))
    return [brentq(function, places[i], places[i + 1]) for i in changes]


def disk_zeros():
    return [0, *(x for m in range(15) for x in jnp_zeros(m, 6) for _ in range(1 + (m > 0)))]


def check(result, exact, accuracy=1e-3):
    """Each eigenvalue is there as often as it should be, and within its estimated error."""
    found = result.eigenvalues
    exact = np.sort(exact)[: len(found)]
    assert (abs(found.values - exact) <= found.error.values * exact + 1e-18 * (exact > 0)).all()
    assert found.error.max() <= accuracy


def test_a_disk(tmp_path):
    sd.simulate(case(DISK.replace(scale=2), 30)).save(tmp_path)
    result = sd.load_result(tmp_path)
    check(result, SIGMA * (np.array(disk_zeros()) / 8) ** 2)
    first, second, *_ = read_csv(tmp_path / "eigenvalues.csv")
    assert first["length_scale"] == "inf"
    assert float(second["length_scale"]) == pytest.approx(np.pi * 8 / 1.8411838, rel=1e-4)
    assert "mode of the section" in str(result)
    # The two modes of the first pair are J₁(k r) times a cosine and a sine, whatever their angle.
    data, x = result.dataset, 1.8411838
    radii, pair = np.linalg.norm(data.mode_position.values, axis=1), data.eigenfunction[1:3].values
    norm = np.sqrt(np.pi * 8**2 / 2 * (1 - 1 / x**2)) * j1(x)
    assert np.hypot(*pair) == pytest.approx(j1(x * radii / 8) / norm, abs=1e-4)
    assert sd.plot.modes(result).get_suptitle().startswith("12 of 30 modes")
    assert len(sd.plot.eigenvalues(result).axes[0].lines[0].get_xdata()) == 29
    with pytest.raises(sd.InputError, match="from 1 to 30"):
        sd.plot.modes(result, numbers=31)


def test_a_ball_with_the_analytical_method_and_without_its_relaxation():
    tissue = WATER.replace(t2=1e4, relaxivity=1e-5)
    result = sd.simulate(
        case(sd.Layers(shape="sphere", radii=[4]), 10, tissue, method="analytical")
    )
    zeros = [0]
    for n in range(5):
        zeros += roots(lambda x, n=n: spherical_jn(n, x, True), np.linspace(1, 7, 50)) * (2 * n + 1)
    check(result, SIGMA * (np.array(zeros) / 4) ** 2)
    assert len(sd.plot.modes(result, numbers=2).axes[0].images) == 1


def test_each_closed_cell_has_a_zero_and_equal_cells_repeat_the_others():
    cells = sd.Cells(shape="cylinder", height=1, count=9, rmin=2, rmax=2)
    check(sd.simulate(case(cells, 29)), SIGMA * (np.repeat(disk_zeros(), 9) / 2) ** 2)
    with pytest.warns(sd.SimulationWarning, match="raise output.eigenvalues above 9"):
        assert not sd.simulate(case(cells, 5)).eigenvalues.any()


@pytest.mark.parametrize("boundary", ["periodic", "mirror"])
def test_endless_water(boundary):
    image = sd.Image(file=np.zeros((4, 6), int), pixel_size=1, boundary=boundary)
    steps = range(-8, 9, 2) if boundary == "periodic" else range(9)
    tissue = sd.Tissue(diffusivity=np.diag([1e-3, 2e-3, 3e-3]))
    exact = [1e-3 * (m / 6) ** 2 + 2e-3 * (n / 4) ** 2 for m, n in itertools.product(steps, steps)]
    check(sd.simulate(case(image, 9, tissue)), np.pi**2 * np.array(exact))


def test_the_estimate_holds_at_a_reentrant_corner(tmp_path):
    """The first Neumann eigenvalues of the L of three unit squares are a standard benchmark."""
    box = box_mesh((2, 2, 0.2), (2, 2, 1))
    kept = box.points[box.cells].mean(axis=1)[:, :2].min(axis=1) < 1
    mesh = TaggedMesh.compact(box.points, box.cells[kept], box.tags[kept], box.labels)
    result = sd.simulate(case(as_geometry(mesh, tmp_path / "l.msh"), 3, accuracy=1e-2))
    check(result, SIGMA * np.array([0, 1.47562182408, 3.53403136678]), 1e-2)


@pytest.fixture
def rod(tmp_path):
    """A thin rod of 20 µm, with a membrane across its middle."""
    mesh = box_mesh((1, 1, 20), (1, 1, 4), lambda centres: 1 + (centres[:, 2] > 10))
    return as_geometry(mesh, tmp_path / "rod.msh")


def rod_rates(kappa):
    odd = roots(
        lambda k: SIGMA * k * np.sin(10 * k) - 2 * kappa * np.cos(10 * k), np.linspace(0, 1)
    )
    return SIGMA * np.array([*odd, *(np.pi * np.arange(4) / 10)]) ** 2


@pytest.mark.parametrize("kappa", [1e-8, 1e-4])
@pytest.mark.parametrize("keys", [{}, {"exchange": "equilibrium", "density": {2: 0.3}}])
def test_a_membrane(rod, kappa, keys):
    """Balanced exchange has the same jump condition, but for the weights of its two sides."""
    found = sd.simulate(case(rod, 4, WATER.replace(permeability=kappa, **keys))).eigenvalues
    assert found.values == pytest.approx(np.sort(rod_rates(kappa))[:4], rel=1e-3, abs=1e-18)


def test_a_mesh_that_cannot_be_refined_gives_errors_and_a_warning(monkeypatch):
    monkeypatch.setattr(spectrum, "_MOST_WORK", 0)
    monkeypatch.setattr(spectrum, "_WAVE", 5)
    with pytest.warns(sd.SimulationWarning, match="may miss solver.accuracy"):
        result = sd.simulate(case(DISK, 25))
    check(result, SIGMA * (np.array(disk_zeros()) / 4) ** 2, accuracy=0.1)


def test_what_cannot_be_done_is_refused(monkeypatch):
    with pytest.raises(sd.InputError, match="eigenvalues"):
        sd.Output(eigenvalues=10**6)
    with pytest.raises(sd.InputError, match="a sweep finds no"):
        sd.sweep(case(DISK, 3), {"t2": [1e4, 2e4]})
    monkeypatch.setattr("spindoctor_fx.discretization.memory._own_memory", lambda: 4e9)
    with pytest.raises(sd.InputError, match=r"1,000 modes.*ask for fewer"):
        sd.simulate(case(sd.Layers(shape="sphere", radii=[4]), 1000))


def test_a_mesh_that_is_split_among_ranks(rod, tmp_path):
    split = case(rod, 4, WATER.replace(permeability=1e-4), ranks_per_group=2)
    (file := tmp_path / "case.toml").write_text(sd.to_toml(split))
    cli("run", file, "-o", tmp_path / "out", ranks=2)
    result = sd.load_result(tmp_path / "out")
    check(result, rod_rates(1e-4))
    z, even = result.dataset.mode_position.values[:, 2], result.dataset.eigenfunction.values[2]
    assert abs(even) == pytest.approx(abs(np.cos(np.pi * z / 10)) / 10**0.5, abs=2e-3)
