"""Give each sequence of a result its time, and group those that can be compared.

All of it follows from the stored case; and for the sequences of a file, from the stored gradients.
"""

import json
import tomllib
from collections.abc import Callable, Hashable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from spindoctor_fx.core.arrays import Floats
from spindoctor_fx.physics.acquisition.profile import Profile

AXES = {"diffusion_time": "us", "frequency": "Hz", "mixing_time": "us"}
"""The quantities that may be a sequence's time, with their units."""

_LINEAR = 0.98
"""The part of b along one axis from which an encoding is linear, despite imaging gradients."""

_WEAK = 0.1
"""The part of the greatest |q| below which a lobe is taken for an imaging gradient."""

_FLAT = 0.85
"""The least ∫ g² dt / (max |g| ∫ |g| dt) of pulses. Ramps of δ/3 give 0.89, and a sine 0.79."""


@dataclass(frozen=True)
class Timing:
    """The time of one sequence.

    Attributes:
        number: The number of the sequence, from 1.
        kind: What sequences must share to be compared, in words.
        axis: The quantity that its time is, of `AXES`; or no text, if it has none.
        value: That quantity, in its unit.
        lobe: The duration δ of its lobes, in µs; 0 if it has none.
        echo_time: The echo time, in µs.
    """

    number: int
    kind: str
    axis: str = ""
    value: float = np.nan
    lobe: float = 0
    echo_time: float = 0


def _ms(time: float) -> str:
    return f"{time / 1e3:g} ms"


def _named(number: int, keys: dict[str, Any], echo_time: float) -> Timing:
    """Return the timing of a sequence that has a δ and a Δ."""
    kind, small, big = keys["kind"], keys["small_delta"], keys["big_delta"]
    if kind == "fexi":
        first = (_ms(keys[f"filter_{key}_delta"]) for key in ("small", "big"))
        kind += f", filter {keys['filter_b']:g} s/mm^2 at {'/'.join(first)}"
        kind += f", then {_ms(small)}/{_ms(big)}"
        kind += f", ramp {_ms(keys['ramp'])}" if keys.get("ramp") else ""
        return Timing(number, kind, "mixing_time", keys["mixing_time"], 0, echo_time)
    if "periods" in keys:
        return Timing(number, kind, "frequency", 1e6 * keys["periods"] / small, small, echo_time)
    kind += f", {keys['shape']}" if "shape" in keys else ""
    kind += f", pause {_ms(keys['pause'])}" if keys.get("pause") else ""
    if second := keys.get("second_direction"):
        kind += f", then along ({' '.join(f'{value:g}' for value in second)})"
    return Timing(number, kind, "diffusion_time", big - small / 3, small, echo_time)


def _encoding(profile: Profile) -> Profile:
    """Return a gradient without the weak lobes before and after it, as those of a readout."""
    sizes = np.linalg.norm(profile.integral(profile.knots), axis=1)
    strong = np.flatnonzero(sizes >= _WEAK * sizes.max())
    first, last = strong[0], strong[-1]
    while first > 0 and sizes[first - 1] < sizes[first]:
        first -= 1
    while last < len(sizes) - 1 and sizes[last + 1] < sizes[last]:
        last += 1
    knots = profile.knots[first : last + 1]
    return Profile(knots - knots[0], profile.coefficients[first:last]) if last > first else profile


def _sampled(number: int, times: Floats, gradient: Floats, stores: bool) -> Timing:
    """Return the timing of any gradient: that of a pair of pulses, or else its rms frequency."""
    pieces = np.flatnonzero(np.diff(times) > 0)
    starts, ends = gradient[pieces], gradient[pieces + 1]
    terms = np.stack([ends + starts, ends - starts], axis=1) / 2
    whole = Profile(np.append(0, times[pieces + 1]), terms)
    if not whole.peak:
        return Timing(number, "waveform")
    profile, echo_time = _encoding(whole), whole.duration
    shares, axes = np.linalg.eigh(profile.integral.gram)
    main = Profile(profile.knots, profile.coefficients @ axes[:, -1:])
    q, flat = main.integral.peak, main.gram.item() >= _FLAT * main.peak * main.path
    if shares[-1] >= _LINEAR * shares.sum() and flat and abs(main.path / q - 2) < 4 * _WEAK:
        time, kind = main.integral.gram.item() / q**2, "steam" if stores else "pgse"
        lobe = float(f"{q / main.peak:.3g}")
        return Timing(number, kind, "diffusion_time", float(f"{time:.9g}"), lobe, echo_time)
    shape = ":".join(f"{share:g}" for share in (shares[::-1] / shares[-1]).round(1) + 0.0)
    shape = {"1:0:0": "linear", "1:1:0": "planar", "1:1:1": "spherical"}.get(shape, shape)
    frequency = float(f"{1e6 / (2 * np.pi * profile.time_scale):.9g}")
    kind = f"waveform, {shape} b-tensor" + ", stored" * stores
    return Timing(number, kind, "frequency", frequency, 0, echo_time)


def timings(data: xr.Dataset) -> list[Timing]:
    """Return the timing of each sequence of a run or a sweep."""
    of_scheme, found = json.loads(data.attrs.get("sequences", "[]")), []
    tables = tomllib.loads(data.attrs["case"]).get("sequence", of_scheme)
    storage = data["waveform_storage"].values if "waveform_storage" in data else None
    samples = zip(data["waveform_time"].values, data["waveform"].values, strict=True)
    for index, (times, gradient) in enumerate(samples):
        if tables and "small_delta" in tables[index]:
            found.append(_named(index + 1, tables[index], float(np.nanmax(times))))
        else:
            stores = storage is not None and bool(np.isfinite(storage[index]).any())
            found.append(_sampled(index + 1, times, gradient, stores))
    return found


def _grouped[K: Hashable](
    members: Iterable[Timing], key: Callable[[Timing], K]
) -> dict[K, list[Timing]]:
    groups: dict[K, list[Timing]] = {}
    for member in members:
        groups.setdefault(key(member), []).append(member)
    return groups


def _count(members: list[Timing]) -> int:
    return len({member.value for member in members})


def _by_lobe(kind: str, members: list[Timing]) -> dict[str, list[Timing]]:
    """Set apart each δ that has several times. The others stay together, as when δ = Δ."""
    groups = _grouped(members, lambda member: member.lobe)
    apart = {lobe: own for lobe, own in groups.items() if _count(own) > 1}
    rest = [member for member in members if member.lobe not in apart]
    found = {}
    for own in [*apart.values(), *[rest] * bool(rest)]:
        lobe = _ms(own[0].lobe) if len({member.lobe for member in own}) == 1 else "varies"
        found[f"{kind}, delta {lobe}" if own[0].lobe else kind] = own
    return found


def _by_echo_time(name: str, members: list[Timing]) -> dict[str, list[Timing]]:
    """Split a family in which a time is repeated, if the echo times make series of it."""
    ways: list[Callable[[Timing], str]] = [lambda member: f"echo at {_ms(member.echo_time)}"]
    if members[0].axis != "frequency":
        ways.append(lambda member: f"echo {_ms(member.echo_time - member.value)} beyond the time")
    groups = min((_grouped(members, way) for way in ways), key=len)
    if _count(members) == len(members) or len(groups) in (1, len(members)):
        return {name: members}
    return {f"{name}, {words}": own for words, own in groups.items()}


def families(data: xr.Dataset) -> dict[str, list[Timing]]:
    """Return the sequences that can be compared, by a name for them and in order of their times."""
    found: dict[str, list[Timing]] = {}
    for kind, alike in _grouped(timings(data), lambda timing: timing.kind).items():
        for name, members in _by_lobe(kind, alike).items():
            found |= _by_echo_time(name, members)
    return {name: sorted(own, key=lambda timing: timing.value) for name, own in found.items()}
