"""Write a paragraph of methods for a paper, from what a run has stored."""

import numpy as np

from spindoctor_fx.case.wording import in_series
from spindoctor_fx.io.overview import Overview
from spindoctor_fx.plot.page import accuracy

CITATION = (
    "Li J-R, Nguyen V-D, Tran TN, Valdman J, Trang C-B, Nguyen KV, Vu DTS, Tran HA, Tran HTA, "
    "Nguyen TMP. SpinDoctor: a MATLAB toolbox for diffusion MRI simulation. NeuroImage 202, "
    "116120 (2019)."
)
_INTEGRATORS = {
    "ts": "error-controlled time steps",
    "krylov": "Krylov approximations of the matrix exponential",
    "modal": "projection on a modal basis",
    "reduced": "projection on a reduced basis",
}
_APPROXIMATIONS = {
    "hadc": "the homogenized ADC model (HADC) with reflecting walls",
    "sta": "the short-time approximation (STA) with reflecting walls",
    "karger": "the Kärger model with the HADC of each compartment",
}


def _software(overview: Overview) -> str:
    versions = overview.run.get("versions", {})
    names = {"dolfinx": "DOLFINx", "petsc": "PETSc"}
    if accuracy.is_series(overview):
        names = {"numpy": "NumPy", "scipy": "SciPy"}
    libraries = ", ".join(f"{name} {versions.get(key, '')}".strip() for key, name in names.items())
    return (
        f"Diffusion MRI was simulated with SpinDoctor-FX {versions.get('spindoctor_fx', '')} "
        f"({libraries}), which follows SpinDoctor (Li et al., 2019)."
    )


def _has(overview: Overview, key: str, neutral: float = 0) -> bool:
    """Tell whether a property of the tissue is anywhere, or at any point, other than neutral."""
    given = overview.case["tissue"].get(key, neutral)
    values = given.values() if isinstance(given, dict) else [given]
    varied = any(name.partition(".")[0] == key for name in overview.varied.values())
    return varied or any(value != neutral for value in values)


def _equations(overview: Overview) -> list[str]:
    data, sentences = overview.data, []
    if "signal" in data:
        beyond, walls = data["boundary_beyond"].values, []
        if (beyond > 0).any():
            walls.append(f"{'' if _has(overview, 'permeability') else 'im'}permeable membranes")
        if (beyond < 0).any():
            walls.append(f"{'relaxing' if _has(overview, 'relaxivity') else 'reflecting'} walls")
        relaxation = " \N{MINUS SIGN} M/T2" * _has(overview, "t2", np.inf)
        sentences.append(
            f"The Bloch-Torrey equation, ∂M/∂t = \N{MINUS SIGN}iγ g(t)·x M{relaxation} + ∇·(σ∇M), "
            f"was solved for the magnetization M{f', with {in_series(walls)}' * bool(walls)}."
        )
    if others := [_APPROXIMATIONS[m] for m in data["model"].values.tolist() if m != "btpde"]:
        sentences.append(f"Results were{' also' * bool(sentences)} found by {in_series(others)}.")
    if "waveform_storage" in data and ("signal" in data or "karger_signal" in data):
        sentences.append(
            "During storage along the field, only T1 relaxation acted; pulses were ideal, and each "
            "storage kept half of the magnetization."
        )
    return sentences


def _numerics(overview: Overview) -> list[str]:
    run, data = overview.run, overview.data
    if accuracy.is_series(overview):
        return ["The solution was a series of eigenfunctions, with no mesh."] * ("signal" in data)
    cells = "triangles of the cross-section" if run.get("reduced") else "tetrahedra"
    cells += ", mirror images included" * (overview.case["geometry"].get("boundary") == "mirror")
    size = f"{'up to ' * ('geometries' in run)}{run['elements']:,} {cells}"
    if data["model"].values.tolist() == ["sta"]:
        return [f"Volumes and areas were taken from a mesh of {size}."]
    text = f"Space was discretized by Lagrange finite elements of degree {run['degree']} on {size}"
    text += f" ({run['unknowns']:,} unknowns)"
    if "signal" in data and data["b"].values.any():
        methods = dict.fromkeys(word.removeprefix("local ") for word in run["method"].split("+"))
        text += f", and time was integrated by {in_series(_INTEGRATORS.get(m, m) for m in methods)}"
        text += ", after reduction to a local basis" * ("local" in run["method"])
    return [f"{text}."]


def _accuracy(overview: Overview) -> str:
    run, asked = overview.run, overview.case["solver"]["accuracy"]
    mesh, tolerances = accuracy.given_mesh(overview), accuracy.given_tolerances(overview)
    target = f"a target accuracy of {asked:g}" + " in the attenuation" * ("signal" in overview.data)
    parts = [f"The mesh was prescribed ({mesh})" if mesh else f"The mesh was chosen for {target}"]
    if accuracy.is_series(overview):
        parts = [f"The run had {target}"]
    elif tolerances:
        parts.append(f"the tolerances in time were prescribed ({tolerances})")
    elif mesh:
        parts.append(f"{target} applied to the error in time only")
    if estimates := accuracy.mesh_estimates(overview):
        parts.append(f"the mesh's error was estimated at {estimates}")
    for key, name in (("error", "the error of the signals"), ("hadc_error", "that of the HADC")):
        if (error := run.get(f"{key}_estimate")) is not None:
            name = name if "error_estimate" in run else "the relative error of the HADC"
            parts.append(f"a finer solve put {name} at {error:.1e}")
    if not (estimates or any(key.endswith("error_estimate") for key in run)):
        parts.append("the error was not estimated independently")
    return "; ".join(parts) + "."


def _derived(overview: Overview) -> list[str]:
    data, points = overview.data, accuracy.points_found(overview)
    fitted = data["adc"].sel(model=[m for m in data["model"].values if m in ("btpde", "karger")])
    holds = {
        f"Points of the sweep were {points}.": bool(points),
        "The ADC was taken from the slope of the signal's logarithm at b = 0.": (
            fitted.notnull().any().item()
        ),
        "The apparent exchange rate was fitted to the recovery of the ADC with the mixing time.": (
            "axr" in data and data["axr"].notnull().any().item()
        ),
        "Derivatives were found by the adjoint method.": "derivative" in data,
    }
    return [sentence for sentence, true in holds.items() if true]


def methods(overview: Overview) -> str:
    """Return the paragraph. It cites the paper of `CITATION`."""
    facts = overview.facts()
    tissue = facts.get("Tissue")
    sentences = [
        _software(overview),
        *_equations(overview),
        f"The geometry was {facts['Geometry']}.",
        *[f"The tissue had {tissue}."] * bool(tissue),
        f"The protocol used {facts['Sequences']}, and had {facts['Measurements']}.",
        *([f"This was repeated for {facts['Sweep']}."] if "Sweep" in facts else []),
        *_numerics(overview),
        _accuracy(overview),
        *_derived(overview),
    ]
    return " ".join(sentences)
