"""Case files: what they mean, and what is said when they are wrong."""

import re
import warnings

import numpy as np
import pytest
from helpers import EXACT, PGSE, ROOT, WATER, protocol

import spindoctor_fx as sd
from spindoctor_fx.core.units import quantity
from spindoctor_fx.geometry.base import shape_of
from spindoctor_fx.io.casefile import to_toml
from spindoctor_fx.physics.acquisition.sequences import time_course
from spindoctor_fx.physics.lookup import coefficients_of

CASE = EXACT / "myelin_t2.toml"


@pytest.mark.parametrize(
    ("text", "unit", "value"),
    [
        ("10 ms", "µs", 1e4),
        ("10ms", "µs", 1e4),
        ("2,5 MS", "µs", 2500),
        ("0.01 seconds", "µs", 1e4),
        ("3 μm", "µm", 3),
        ("300 nm", "µm", 0.3),
        ("2 um^2/ms", "mm²/s", 2e-3),
        ("2 µm²/ms", "mm²/s", 2e-3),
        ("2e-9 m2/s", "mm²/s", 2e-3),
        ("2e-3 mm**2 s-1", "mm²/s", 2e-3),
        ("80 mT/m", "T/m", 0.08),
        ("4 G/cm", "T/m", 0.04),
        ("1 ms/um^2", "s/mm²", 1000),
        ("10 um/s", "m/s", 1e-5),
        ("50 /mm", "1/µm", 0.05),
        ("0.3 rad/um", "1/µm", 0.3),
        ("inf", "µs", np.inf),
    ],
)
def test_quantities(text, unit, value):
    assert quantity(text, unit) == pytest.approx(value, rel=1e-13)


@pytest.mark.parametrize(
    "text", ["ten ms", "10 um", "1,000 us", "1 000", "9**9**9 s", "1 s^9^9^9", ""]
)
def test_bad_quantities(text):
    with pytest.raises(ValueError, match=r"give|unit|comma"):
        quantity(text, "µs")


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("geometry.radius=3", "geometry.radius: unknown key; did you mean 'radii'?"),
        ("geometry.radii=[3, 2]", "geometry.radii: must rise"),
        ("geometry.radii=[1, -2]", "geometry.radii[2]: must be greater than 0"),
        ("geometry.radii=[]", "geometry.radii: must"),
        ("geometry.shape=cube", "geometry.shape: must be 'cylinder' or 'sphere'"),
        ("geometry.shape=sphere", "geometry.height: spheres have none"),
        ("geometry.kind=layer", "geometry.kind: unknown kind 'layer'; did you mean 'layers'?"),
        ("geometry=3", "geometry: must be a table"),
        ("protocol.b=1", "no protocol table; use acquisition"),
        ("tisue.t2=1", "tisue: unknown table; did you mean 'tissue'?"),
        ("tissue.diffusivity=10 ms", "tissue.diffusivity: 'ms' is not a unit that converts"),
        ("tissue.diffusivity=nan", "tissue.diffusivity: nan is not"),
        ("tissue.diffusivity=true", "tissue.diffusivity: got True"),
        ("tissue.t2.2=0", "tissue.t2.2: must be greater than 0"),
        ("tissue.permeability=-1", "tissue.permeability: must not be negative"),
        ("sequence.big_delta=100", "sequence[1].big_delta: 100 µs runs from"),
        ("sequence.1.echo_time=100", "sequence[1].echo_time: 100 µs is before"),
        ("sequence.2.echo_time=100", "--set counts from 1 to 1"),
        ("sequence.kind=cos_ogse", "sequence[1].periods: is required"),
        ("sequence.pause=3", "sequence[1].pause: unknown key"),
        ("acquisition.g=[1]", "acquisition.g: give the amplitudes as b or as g"),
        ("acquisition.b=[0, -5]", "acquisition.b[2]: must not be negative"),
        ("acquisition.directions=[[1,0,0],[0,0,0]]", "acquisition.directions[2]: give three"),
        ("acquisition.directions=0", "acquisition.directions: must be greater"),
        ("mesh.degree=4", "mesh.degree: must be less than or equal to 3"),
        ("solver.accuracy=0", "solver.accuracy: must be greater"),
        ("output.fields=[1e9]", "output.fields: 1e+09 µs is after the last echo"),
        ("format_version=99", "format_version: this release reads up to 1"),
        ("accuracy", "must be KEY=VALUE"),
    ],
)
def test_a_fault_names_the_file_and_the_key(override, message):
    with pytest.raises(sd.InputError, match=f"^{re.escape(str(CASE))}: .*{re.escape(message)}"):
        sd.load_case(CASE, [override])


@pytest.mark.parametrize(
    ("line", "cure"),
    [("height = 1 um", "in quotes"), ("height = 1,5", "decimal point"), ("height = .5", "digit")],
)
def test_bad_toml_gets_its_line_and_a_cure(tmp_path, line, cure):
    (tmp_path / "c.toml").write_text(CASE.read_text().replace("height = 1", line))
    with pytest.raises(sd.InputError, match=f"line 5.*{cure}"):
        sd.load_case(tmp_path / "c.toml")


def coefficients(**tissue):
    graph = shape_of(sd.Layers(shape="sphere", radii=[1, 2, 3, 4])).graph()
    return coefficients_of(WATER.replace(**tissue), graph)


def test_a_number_wins_over_a_label():
    laid = coefficients(
        density={3: 5, "out": 2}, permeability={"3-2": 7, "out-out": 1, "ECS-out": 4}
    )
    assert laid.density.tolist() == [1, 2, 5, 1]
    assert laid.permeability.tolist() == [0, 7, 4]


@pytest.mark.parametrize(
    ("tissue", "message"),
    [
        ({"diffusivity": {"in": 1e-3}}, "tissue.diffusivity: has no value for compartment 2"),
        ({"t2": {5: 1e4}}, "tissue.t2.5: the geometry has no compartment '5'"),
        ({"t2": {"esc": 1e4}}, "did you mean 'ecs'"),
        ({"density": 0}, "tissue.density: is 0 everywhere"),
        ({"permeability": {"1-3": 1e-5}}, "1-3: these two compartments do not touch"),
        ({"permeability": {"1-2": 1e-5, "2-1": 0}}, "another value"),
        ({"permeability": {"1": 1e-5}}, "name the two sides"),
    ],
)
def test_a_tissue_must_fit_its_geometry(tissue, message):
    with pytest.raises(sd.InputError, match=message):
        coefficients(**tissue)


@pytest.mark.parametrize("tissue", [{"permeability": 1e-5}, {"t2": {"ecs": 1e4}}])
def test_a_setting_without_effect_draws_a_warning(tissue):
    with pytest.warns(sd.SimulationWarning, match="has no effect"):
        coefficients_of(
            WATER.replace(**tissue), shape_of(sd.Layers(shape="sphere", radii=3)).graph()
        )


def test_the_file_and_the_objects_are_one_model():
    geometry = sd.Layers(shape="cylinder", radii=np.array([2.5, 5, 10]), height="1 um")
    rows = protocol([0, 100, 500, 1000, 2000, 3000, 6000, 10000])
    case = sd.Case(geometry=geometry, tissue=WATER.replace(permeability=1e-5), protocol=rows)
    assert sd.load_case(ROOT / "meshes" / "three_layer_cylinder.toml") == case


@pytest.mark.parametrize("defaults", [True, False])
@pytest.mark.parametrize("name", ["myelin_t2", "sequences"])
def test_a_case_that_is_written_reads_back(tmp_path, name, defaults):
    case = sd.load_case(EXACT / f"{name}.toml")
    (tmp_path / "c.toml").write_text(to_toml(case, defaults))
    assert sd.load_case(tmp_path / "c.toml") == case


def test_a_changed_copy_forgets_what_was_derived():
    assert time_course(PGSE).given.duration == 23_000
    with warnings.catch_warnings(action="error"):
        assert time_course(PGSE.model_copy(update={"big_delta": "20 ms"})).given.duration == 30_000
