"""The apparent diffusion coefficients of a run, by every model that was asked for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from spindoctor_fx.acquisition.encoding import Encoding
from spindoctor_fx.acquisition.protocol import Measurement
from spindoctor_fx.analysis.fit import fit_adc
from spindoctor_fx.analysis.tensor import fit_tensor
from spindoctor_fx.arrays import Floats
from spindoctor_fx.errors import warn

_UNSTEADY_FIT = 0.05
_STA_RANGE = 0.5


@dataclass(frozen=True, eq=False)
class Estimate:
    """One model's answers. The last compartment is all of them together.

    Attributes:
        adc: By (encoding, compartment).
        kurtosis: The same.
        tensor: By (sequence, compartment, 3, 3).
    """

    adc: Floats
    kurtosis: Floats
    tensor: Floats


def evaluate(form: Floats, encoding: Encoding) -> Floats:
    """b × ADC by compartment, from a form (compartment, axis, channel, axis, channel)."""
    return np.tensordot(form, np.multiply.outer(encoding.axes, encoding.axes), 4)


class Encodings:
    """The measurements, grouped into those that differ in amplitude only.

    Attributes:
        members: The indices of the measurements of each group.
        heads: One measurement of each.
    """

    def __init__(self, rows: Sequence[Measurement]) -> None:
        groups: dict[int, list[int]] = {}
        for index, row in enumerate(rows):
            groups.setdefault(id(row.unit), []).append(index)
        self.members = [
            sorted(g, key=lambda i: not rows[i].direction.any()) for g in groups.values()
        ]
        self.heads = [rows[members[0]] for members in self.members]
        self._b = np.array([row.b for row in rows])
        self._sequence = np.array([head.sequence for head in self.heads])

    def _tensors(self, adc: Floats, known: Callable[[int], Floats | None]) -> Floats:
        shapes = np.array([head.unit.b_tensor for head in self.heads])
        tensors = []
        for number in np.unique(self._sequence).tolist():
            tensor, mine = known(number), self._sequence == number
            tensors.append(fit_tensor(shapes[mine], adc[mine]) if tensor is None else tensor)
        return np.array(tensors)

    def fitted(self, attenuation: Floats) -> Estimate:
        """From attenuations by (measurement, compartment and then all)."""
        fits = [fit_adc(self._b[members], attenuation[members]) for members in self.members]
        change = max(np.nan_to_num(fit.change[-1]) for fit in fits)
        if change > _UNSTEADY_FIT:
            warn(
                f"the fitted ADC may be off by up to {change:.0%}; add lower b-values, "
                "such as 100 and 300"
            )
        adc = np.array([fit.adc for fit in fits])
        return Estimate(
            adc, np.array([fit.kurtosis for fit in fits]), self._tensors(adc, lambda _: None)
        )

    def evaluated(self, forms: Sequence[Floats], weights: Floats) -> Estimate:
        """From each sequence's quadratic form by compartment, and the weights of their mean."""
        forms = [np.concatenate([f, np.average(f, axis=0, weights=weights)[None]]) for f in forms]
        adc = np.array([evaluate(forms[head.sequence - 1], head.unit) for head in self.heads])
        profiles = {head.sequence: head.unit.profile for head in self.heads}

        def whole_tensor(number: int) -> Floats | None:
            if profiles[number].channels > 1:
                return None
            return forms[number - 1][:, :, 0, :, 0] / profiles[number].integral.gram.item()

        return Estimate(adc, np.full_like(adc, np.nan), self._tensors(adc, whole_tensor))

    def check_short_time(self, sta: Estimate, tensors: Floats) -> None:
        """Warn where walls slow the spins too much for a first-order correction."""
        free = np.einsum("eij,cij->ec", [head.unit.b_tensor for head in self.heads], tensors)
        beyond = (sta.adc[:, :-1] < (1 - _STA_RANGE) * free).any(axis=1)
        if beyond.any():
            numbers = ", ".join(map(str, np.unique(self._sequence[beyond])))
            warn(
                f"STA is outside its range for sequence {numbers}: in some compartments it takes "
                'off more than half of the diffusivity, and may be negative; use "hadc"'
            )
