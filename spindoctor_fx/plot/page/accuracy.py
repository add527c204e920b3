"""Say how accurate a run is, and plainly what was not estimated."""

import math

import numpy as np

from spindoctor_fx.case.keys import settings
from spindoctor_fx.case.wording import MODELS, in_series, some_values
from spindoctor_fx.core.markup import Html, element
from spindoctor_fx.io.overview import Overview
from spindoctor_fx.plot.page.blocks import facts


def is_series(overview: Overview) -> bool:
    """Tell whether a run used the analytical series, and so no mesh."""
    return bool(overview.case["solver"]["method"] == "analytical")


def given_mesh(overview: Overview) -> str:
    """Return the keys with which the user set the mesh, if there are any."""
    return "" if is_series(overview) else settings(overview.case.get("mesh", {}))


def given_tolerances(overview: Overview) -> str:
    """Return the tolerances in time that the user set, if there are any."""
    solver = {} if is_series(overview) else overview.case["solver"]
    return settings({key: solver.get(key) for key in ("rtol", "atol")})


def mesh_estimates(overview: Overview) -> str:
    """Return the errors that adaptive refinement estimated, in words, if there are any."""
    names = {"signal": "in the signals", "adc": "in the ADCs, relatively"}
    errors = overview.run.get("mesh_error_estimates", {})
    kinds = [kind for kind in errors if kind != "signal" or "signal" in overview.data]
    return in_series(f"{errors[k]:.1e} {names[k]}" for k in kinds if math.isfinite(errors[k]))


def _verdict(overview: Overview) -> tuple[str, bool]:
    """Return the accuracy in a sentence or two, and whether there is a reason for doubt."""
    run, asked = overview.run, overview.case["solver"]["accuracy"]
    start = f"An accuracy of {asked:g} was asked for"
    error = run.get("error_estimate", run.get("mesh_error_estimates", {}).get("signal"))
    if error is not None and "signal" in overview.data:
        source = "A finer solve" if "error_estimate" in run else "The mesh's error estimate"
        verdict = ", which is more than that" if error > asked else ""
        return f"{start}. {source} puts the signals' error at {error:.1e}{verdict}.", error > asked
    if given_mesh(overview):
        return f"{start}, but the mesh was set by the user, and its error is unknown.", True
    if is_series(overview) and "signal" in overview.data:
        return f"{start}. The signals are a series that was summed until it met that.", False
    if mesh_estimates(overview) or "hadc_error_estimate" in run:
        return f"{start}. The estimates of the error are below.", False
    return f"{start}. The error of the solution was not estimated.", False


def _mesh(overview: Overview) -> str:
    if is_series(overview):
        return ""
    if given := given_mesh(overview):
        return f"Set by the user ({given}), so the accuracy does not bound its error."
    if estimates := mesh_estimates(overview):
        return f"Refined where needed. Its estimated error is {estimates}."
    if overview.case["geometry"]["kind"] in ("layers", "cells"):
        return "Sized for the accuracy by calibrated rules, which give no estimate of its error."
    if "adc_uncertainty" not in overview.data:
        return "Imported by an earlier release, which could miss the accuracy without noticing."
    return "Chosen for the accuracy, with no estimate of its error."


def _verification(overview: Overview) -> str:
    kinds = {"error_estimate": "the signals by {:.1e} of that at b = 0"}
    kinds["hadc_error_estimate"] = "the HADC by {:.1e}, relatively"
    found = [text.format(overview.run[key]) for key, text in kinds.items() if key in overview.run]
    if found:
        return f"Solving the hardest problems again, more finely, changed {in_series(found)}."
    return (
        "None. "
        + ("For an estimate, run one point" if overview.varied else "Run the case")
        + (" with --verify, which solves the hardest measurements again more finely.")
    )


def _fits(overview: Overview) -> str:
    data, parts = overview.data, []
    for name, unit, factor in (
        ("adc", " µm²/ms in the ADC", 1e3),
        ("kurtosis", " in the kurtosis", 1),
    ):
        errors = data[key].values if (key := f"{name}_uncertainty") in data else np.zeros(0)
        if worst := np.max(errors[np.isfinite(errors)], initial=0):
            parts.append(f"{factor * worst:.1e}{unit}")
    text = f"Extrapolating to b = 0 adds an error of at most {in_series(parts)}."
    return text * bool(parts)


def points_found(overview: Overview) -> str:
    """Return how the points of a sweep were found, if not all by full solves."""
    ways = str(overview.run.get("points_found", ""))
    parts = ["solved in a reduced basis, which was checked against direct solves"]
    parts *= "reduced basis" in ways
    if count := overview.run.get("interpolated_from"):
        parts.append(f"interpolated from {count:,} solves, and checked at further points")
    return in_series(parts)


def accuracy(overview: Overview) -> list[Html]:
    """Return the verdict, and then each source of error that the run has."""
    (verdict, doubt), data = _verdict(overview), overview.data
    models = [MODELS[model] for model in data["model"].values if model in ("sta", "karger")]
    tolerances, points = given_tolerances(overview), points_found(overview)
    named = {
        "Meaning": "The accuracy is the wanted bound on the error of the attenuation S / S(b = 0).",
        "Mesh": _mesh(overview),
        "Time steps": tolerances and f"Set by the user ({tolerances}), and not by the accuracy.",
        "Verification": _verification(overview),
        "Fits": _fits(overview),
        "Points": points and f"Points were {points}.",
    }
    if counts := [count for count in overview.run.get("powder_orientations", ()) if count > 1]:
        named["Powder average"] = f"Over {some_values(counts)} orientations, to the accuracy."
    if "eigenvalue_error" in data and data["eigenvalue_error"].notnull().any():
        worst = float(data["eigenvalue_error"].max())
        named["Eigenvalues"] = f"Their estimated relative error is at most {worst:.1e}."
    if models:
        named["Approximations"] = f"The accuracy does not cover the error of {in_series(models)}."
    return [element("p", verdict, class_="verdict" + " doubt" * doubt), facts(named)]
