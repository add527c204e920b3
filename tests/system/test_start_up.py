"""A command imports only the libraries that it needs."""

import itertools
import sys

import pytest
from helpers import as_geometry, box_mesh, launch

from spindoctor_fx.core import units

CASE = """
[geometry]
kind = "mesh"
file = "box.msh"
[tissue]
diffusivity = "2 um^2/ms"
[[sequence]]
kind = "pgse"
small_delta = "10 ms"
big_delta = "13 ms"
[acquisition]
g = ["50 mT/m"]
directions = [[1, 0, 0]]
"""
NEVER = "gmsh manifold3d matplotlib meshio nibabel pint pyvista rich shapely vtkmodules"
NEVER += " scipy.integrate scipy.optimize scipy.spatial scipy.special"
SOLVING = "dolfinx ffcx h5netcdf h5py pandas petsc4py ufl xarray"


@pytest.mark.parametrize(
    ("words", "needed", "unneeded"),
    [
        ("--version", "typer", f"{NEVER} {SOLVING} numpy scipy"),
        ("check case.toml", "numpy", f"{NEVER} {SOLVING}"),
        ("run case.toml -o out", SOLVING, NEVER),
    ],
    ids=["version", "check", "run"],
)
def test_unneeded_libraries_are_not_imported(tmp_path, words, needed, unneeded):
    as_geometry(box_mesh((2, 1, 1), (2, 1, 1)), tmp_path / "box.msh")
    (tmp_path / "case.toml").write_text(CASE)
    program = (
        "import atexit, sys; atexit.register(lambda: print(*sys.modules)); "
        "from spindoctor_fx.cli import main; main()"
    )
    done = launch([sys.executable, "-c", program, *words.split()], cwd=tmp_path)
    imported = set(done.stdout.splitlines()[-1].split())
    assert imported >= set(needed.split())
    assert not imported & set(unneeded.split())


def test_plain_units_convert_as_pint_converts_them():
    """Parentheses send a unit to Pint."""
    for form, wanted in [("{}m^2/{}s", "mm²/s"), ("{}T/{}m", "T/m"), ("{}s/{}m/m", "s/mm²")]:
        for prefixes in itertools.product(["", *"numc"], repeat=2):
            unit = form.format(*prefixes)
            assert units.conversion(unit, wanted) == units.conversion(f"({unit})", wanted)
    with pytest.raises(ValueError, match="not a unit that converts"):
        units.conversion("ms", "µm")
