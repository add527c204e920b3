"""Average the shells of measured data, to be fitted with a model's powder averages."""

import tomllib
from dataclasses import replace

import numpy as np

from spindoctor_fx.core.arrays import Floats, Ints
from spindoctor_fx.core.errors import InputError, warn
from spindoctor_fx.fitting.data import Data
from spindoctor_fx.fitting.store import Contents
from spindoctor_fx.fitting.surface import Table
from spindoctor_fx.models.shells import TOLERANCE, Shells
from spindoctor_fx.physics.acquisition.measurements import shell_members
from spindoctor_fx.physics.acquisition.protocol import (
    POWDER,
    Protocol,
    acquisition_of,
    check_turning,
)

_MOST_MISSING = 0.2
"""The part of a shell's weight that may be missing in a voxel. Beyond it, the shell is left out."""


def own_protocol(contents: Contents) -> Protocol:
    """Return the protocol that a model was built with, if its files are still the same."""
    document = tomllib.loads(contents.case)
    cure = "give the data's protocol, or fit with the case"
    try:
        protocol = Protocol(**document["acquisition"], sequences=document.get("sequence", ()))
    except InputError as error:
        raise InputError(f"the model's own cannot be read ({error}); {cure}", "protocol") from None
    found = Table.of(acquisition_of(protocol).measurements)
    if found.fingerprint != contents.surface.table.fingerprint:
        raise InputError(f"the files of the model's own have changed; {cure}", "protocol")
    return protocol


def protocols_of(protocol: Protocol) -> tuple[Protocol, Protocol]:
    """Return the protocol of the data, and that of the powder averages of its shells."""
    if protocol.directions != POWDER:
        check_turning(protocol)
    elif protocol.scheme or protocol.bval:
        protocol = protocol.replace(directions=None)
    return protocol, protocol.replace(directions=POWDER)


def _members(protocol: Protocol) -> list[Ints]:
    """Return the measurements of each shell, in the order of the protocol's powder averages."""
    rows = acquisition_of(protocol).measurements
    if protocol.scheme or protocol.bval:
        return shell_members(rows)
    count = len(protocol.b or protocol.g or [None])
    index = np.array([(row.sequence - 1) * count + i % count for i, row in enumerate(rows)])
    return [np.flatnonzero(index == number) for number in range(index.max() + 1)]


def weighed_shells(protocol: Protocol, fastest: float) -> Shells:
    """Return the shells of the data's protocol, and warn of those with too few directions."""
    table = Table.of(acquisition_of(protocol).measurements)
    shells = Shells.of(_members(protocol), table.b, table.direction, fastest)
    if (sparse := shells.errors > TOLERANCE).any():
        warn(
            f"{sparse.sum()} shell(s), from b = {shells.b[sparse].min():.0f} s/mm², have too few "
            f"directions for a powder average: in aligned fibres their mean attenuation may be "
            f"off by {shells.errors.max():.2f}; leave them out, unless the tissue is disordered"
        )
    return shells


def without_floor(magnitudes: Floats, sigma: Floats) -> Floats:
    """Return values whose mean is within σ/4 of the signal behind Rician magnitudes.

    The first term removes the bias σ²/2S of a strong signal. The constants of the second minimize
    the greatest bias, for a standard deviation of at most 4σ/3. No function removes all of it.
    """
    x = magnitudes / sigma
    return np.asarray(sigma * (x - x / (2 + 2 * x**2) - 2 * np.exp(-(x**2) / 1.3)))


def averaged(data: Data, shells: Shells) -> Data:
    """Return the mean of each shell.

    The floor is taken off each measurement first. That of the mean would be far too low, since
    the signal along fibres is at the floor long before their mean is.
    """
    known = np.isfinite(data.values) & data.usable[:, None]
    values = np.where(known, data.values, 0)
    if data.sigma is not None:
        values = known * without_floor(values, np.where(data.usable, data.sigma, 1)[:, None])
    present = shells.mean(1.0 * known)
    means = shells.mean(values) / np.where(present >= 1 - _MOST_MISSING, present, np.nan)
    found = replace(data, values=means)
    if not found.usable.any():
        raise InputError("no voxel has a shell with a positive mean; check the data, and any σ")
    return found
