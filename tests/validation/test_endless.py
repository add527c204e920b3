"""Imported tissue without ends: cross-sections, and periodic or mirrored meshes."""

import numpy as np
import pytest
from helpers import PGSE, WATER, protocol, relative, worst

import spindoctor_fx as sd
from spindoctor_fx.geometry.base import shape_of
from spindoctor_fx.geometry.mesh.bisection import bisected
from spindoctor_fx.geometry.mesh.facets import find_walls
from spindoctor_fx.geometry.mesh.simplex import cell_volumes
from spindoctor_fx.geometry.sizing import Fineness

ROD = np.kron([[0, 0, 0, 0], [1, 1, 0, 0], [1, 1, 0, 0], [0, 0, 0, 0]], np.ones((4, 4), int))
SLANTED = protocol([1000, 3000], (1, 0.5, 0.7))
OBLIQUE = [[1e-3, 0, 4e-4], [0, 1e-3, 2e-4], [4e-4, 2e-4, 1e-3]]


def rods(pixels=ROD, **keys):
    return sd.Image(file=pixels, pixel_size=0.5, smooth=False, **keys)


@pytest.mark.filterwarnings("ignore::spindoctor_fx.SimulationWarning")
def test_a_section_that_does_not_separate_agrees_with_its_solid():
    tissue = sd.Tissue(diffusivity={"out": OBLIQUE, "ecs": 2e-3}, permeability=3e-5)
    slanted = protocol([1000], (1, 0.5, 0.7))
    solver = sd.Solver(models=["btpde", "hadc", "sta"])
    flat = sd.simulate(rods(boundary="periodic"), tissue, slanted, solver=solver)
    volume = rods(np.repeat(ROD[None], 4, axis=0), boundary="periodic")
    solid = sd.simulate(volume, tissue, slanted, solver=solver)
    assert flat.run["reduced"]
    assert worst(relative(flat), relative(solid)) < 1e-3
    np.testing.assert_allclose(flat.adc, solid.adc, rtol=6e-3)


def test_the_estimate_bounds_the_error_at_reentrant_corners():
    case = sd.Case(geometry=rods(boundary="periodic"), tissue=WATER, protocol=protocol())
    fine = sd.simulate(case, solver=sd.Solver(accuracy=3e-5))
    found = sd.simulate(case)
    error = worst(relative(found), relative(fine))
    assert 0.3 < error / found.run["mesh_error_estimates"]["signal"] < 1.1


def test_a_mirror_equals_the_period_that_is_drawn_whole():
    tissue = sd.Tissue(diffusivity=2e-3, permeability=2e-5)
    half = ROD[2:]
    whole = np.pad(half, [(0, side) for side in half.shape], "symmetric")
    mirrored = sd.simulate(rods(half, boundary="mirror", height=2), tissue, SLANTED)
    drawn = sd.simulate(rods(whole, boundary="periodic"), tissue, SLANTED)
    np.testing.assert_allclose(mirrored.attenuation, drawn.attenuation, atol=1e-3)
    assert float(mirrored.volume.sum()) == pytest.approx(2 * half.size / 4)


def test_a_tiny_closed_cell_keeps_its_adc_in_endless_tissue():
    pixels = np.zeros((60, 60), int)
    pixels[5:8, 5:8], pixels[20:50, 20:50] = 1, 2
    image = sd.Image(file=pixels, pixel_size=0.1, smooth=False, boundary="periodic")
    result = sd.simulate(image, WATER, protocol(direction=(1, 0, 0)))
    tiny = result.compartment_adc.values.ravel()[result.volume.values.argmin()]
    # Motional narrowing in a slab of width L: log S = -γ²g² 2δ L⁴ / (120 D).
    delta, big = PGSE.small_delta, PGSE.big_delta
    assert tiny == pytest.approx(0.3**4 / (60 * 2e-3 * delta * (big - delta / 3)), rel=0.01)


def test_a_periodic_mesh_stays_closed_when_it_is_bisected():
    mesh = shape_of(rods(boundary="periodic")).read(Fineness())
    random = np.random.default_rng(0)
    for _ in range(4):
        mesh = bisected(mesh, random.random((len(mesh.cells), 3)) < 0.2)
    assert (find_walls(mesh).beyond >= 0).all()
    assert cell_volumes(mesh).sum() == pytest.approx(64)


@pytest.mark.parametrize("method", ["ts", "krylov", "modal", "local"])
def test_every_method_solves_a_section(method):
    tissue = sd.Tissue(diffusivity=2e-3, permeability=2e-5)
    slab = np.repeat([[1] * 6 + [0] * 10], 8, axis=0)
    along = protocol([1000], (0, 0, 1))
    solver = sd.Solver(method=method)
    free = sd.simulate(rods(slab), tissue, along, solver=solver).attenuation.item()
    assert free == pytest.approx(np.exp(-2), abs=1e-9)
    found = sd.simulate(rods(slab), tissue, SLANTED, solver=solver)
    finer = sd.simulate(rods(slab), tissue, SLANTED, solver=sd.Solver(accuracy=1e-4))
    assert worst(relative(found), relative(finer)) < 1e-3


def test_what_endless_prisms_cannot_do():
    tissue = sd.Tissue(diffusivity={"out": 1e-3, "ecs": 2e-3}, permeability=3e-5)
    with pytest.raises(sd.InputError, match="different diffusivities"):
        sd.simulate(rods(), tissue, SLANTED, solver=sd.Solver(method="krylov"))
    with pytest.raises(sd.InputError, match="cannot deform"):
        sd.simulate(rods(twist=0.1), WATER, SLANTED)


@pytest.mark.parametrize("keys", [{}, {"only": "out"}, {"boundary": "periodic"}])
def test_no_water_passes_where_a_region_touches_itself_at_a_corner(keys):
    # A ring that is closed only at a corner is as good as one with a slit there.
    ring = np.pad(np.kron([[1, 1, 1], [1, 0, 1], [0, 1, 1]], np.ones((8, 8), int)), 3)
    slit = np.kron(ring, np.ones((4, 4), int))
    slit[4 * 19 - 1, 4 * 11 - 1] = 0
    found = []
    for pixels, size in ((ring, 0.4), (slit, 0.1)):
        image = sd.Image(file=pixels, pixel_size=size, smooth=False, **keys)
        found.append(sd.simulate(image, WATER, protocol()).by_label.attenuation.sel(label="out"))
    assert abs(found[0] - found[1]).item() < 3e-3
