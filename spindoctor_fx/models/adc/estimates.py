"""The apparent diffusion coefficients of a run, by every model that was asked for."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from spindoctor_fx.core.arrays import Array, Floats
from spindoctor_fx.core.errors import warn
from spindoctor_fx.models.adc.low_b import ADC_TOLERANCE, KURTOSIS_TOLERANCE, LowB, Sampler
from spindoctor_fx.models.adc.tensor import fit_tensor
from spindoctor_fx.models.base import evaluate
from spindoctor_fx.physics.acquisition.measurements import Measurement
from spindoctor_fx.physics.coefficients import Coefficients

_ROUGHEST_KURTOSIS = 2.0
_STA_RANGE = 0.5


@dataclass(frozen=True, eq=False)
class Estimate:
    """The ADCs of one model. The last compartment stands for all of them together.

    Attributes:
        adc: The ADC by (encoding, compartment), in mm²/s.
        kurtosis: The kurtosis by (encoding, compartment).
        tensor: The diffusion tensor by (sequence, compartment, 3, 3), in mm²/s.
        adc_uncertainty: The estimated error of extrapolating the ADC to b = 0, if that was done.
        kurtosis_uncertainty: The estimated error of extrapolating the kurtosis.
        unfiltered: If there is filter exchange, the ADC of all compartments together with the
            filter off, and its uncertainty; by (encoding, those two).
    """

    adc: Floats
    kurtosis: Floats
    tensor: Floats
    adc_uncertainty: Floats
    kurtosis_uncertainty: Floats
    unfiltered: Floats | None = None


def _warn_of_errors(adc: Floats, kurtosis: Floats) -> None:
    adc_error, kurtosis_error = (np.nan_to_num(errors).max() for errors in (adc, kurtosis))
    parts = [f"the fitted ADC may be off by up to {adc_error:.0%}"] * int(adc_error > ADC_TOLERANCE)
    if kurtosis_error > KURTOSIS_TOLERANCE:
        parts.append(f"the fitted kurtosis may be off by up to {kurtosis_error:.2f}")
    if parts:
        warn(
            f"{' and '.join(parts)}, since the low b-values for them would take longer than the "
            "rest of the run; to have some solved anyway, add them, such as 50, 100 and 200"
        )


def attenuations(signals: Array) -> Floats:
    """Return attenuations by (measurement, compartment and then all); NaN without a signal.

    `signals` has those of each measurement by compartment, and then of each without its gradient.
    """
    parts, references = np.split(np.column_stack([signals, signals.sum(axis=1)]).real, 2)
    return np.asarray(parts / np.where(references > 0, references, np.nan))


def _evaluated(form: Floats, head: Measurement) -> Floats:
    """Return the ADC of a quadratic form. Its mean over all orientations is a third of a trace."""
    if not head.powder:
        return evaluate(form, head.unit)
    return np.asarray(np.einsum("ckakb,ab->c", form, head.unit.axes.T @ head.unit.axes) / 3)


class Encodings:
    """The measurements, grouped into those that differ in amplitude only.

    Attributes:
        members: The indices of the measurements of each group.
        heads: One measurement of each group.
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
        shapes = np.array([head.mean_shape for head in self.heads])
        strengths, tensors = np.array([self._b[members].max() for members in self.members]), []
        for number in np.unique(self._sequence).tolist():
            tensor, mine = known(number), self._sequence == number
            tensors.append(
                fit_tensor(shapes[mine], adc[mine], strengths[mine]) if tensor is None else tensor
            )
        return np.array(tensors)

    def fitted(
        self, signals: Array, sample: Sampler, fastest: float, accuracy: float, highest: float
    ) -> Estimate:
        """Find the values at b = 0 of a model that has signals, and warn if they are uncertain.

        `signals` is what `attenuations` takes. The other arguments are those of `LowB`.
        """
        attenuation = attenuations(signals)
        shares = signals.real[[len(attenuation) + members[0] for members in self.members]]
        shares = shares / np.maximum(shares.sum(axis=1, keepdims=True), 1e-300)
        low_b = LowB(self.heads, sample, fastest)
        given = [(self._b[members], attenuation[members]) for members in self.members]
        found = low_b.cumulants(given, shares, accuracy, highest)
        # A kurtosis that is rougher than promised is given only together with a warning.
        limit = KURTOSIS_TOLERANCE if low_b.complete else _ROUGHEST_KURTOSIS
        known = found.kurtosis_error <= limit * np.maximum(1, np.abs(found.kurtosis))
        kurtosis, errors = (
            np.where(known, a, np.nan) for a in (found.kurtosis, found.kurtosis_error)
        )
        adc_errors = np.where(np.isnan(found.adc), np.nan, found.adc_error)
        if not low_b.complete:
            _warn_of_errors(adc_errors[:, -1], errors[:, -1])
        tensors = self._tensors(found.adc, lambda _: None)
        return Estimate(found.adc, kurtosis, tensors, adc_errors * np.abs(found.adc), errors)

    def evaluated(
        self, forms: Sequence[Floats], coefficients: Coefficients, volumes: Floats
    ) -> Estimate:
        """Evaluate each sequence's quadratic form. Its mean counts what relaxation leaves."""
        profiles = {head.sequence: head.unit.profile for head in self.heads}
        exponents = np.array(
            [coefficients.relaxation(p, p.duration) for _, p in sorted(profiles.items())]
        )
        exponents -= exponents[:, coefficients.density > 0].min(axis=1, keepdims=True)
        weights = coefficients.density * volumes * np.exp(-np.maximum(exponents, 0))
        means = (np.average(f, axis=0, weights=w) for f, w in zip(forms, weights, strict=True))
        forms = [
            np.concatenate([form, mean[None]]) for form, mean in zip(forms, means, strict=True)
        ]
        adc = np.array([_evaluated(forms[head.sequence - 1], head) for head in self.heads])

        def whole_tensor(number: int) -> Floats | None:
            if profiles[number].channels > 1:
                return None
            return forms[number - 1][:, :, 0, :, 0] / profiles[number].integral.gram.item()

        unknown = np.full_like(adc, np.nan)
        return Estimate(adc, unknown, self._tensors(adc, whole_tensor), unknown, unknown)

    def with_exact(self, fitted: Estimate, exact: Estimate, which: Array, b0: Floats) -> Estimate:
        """Replace the fitted ADCs of some compartments, given the signals of all at b = 0.

        A kurtosis is kept only if the ADC that was fitted with it was right.
        """
        which, shares = np.append(which, False) & np.isfinite(fitted.adc), b0 / b0.sum(1)[:, None]
        # A filter changes a cell's ADC, unless it hardly attenuates the cell.
        filters = np.array([[head.reference.b] for head in self.heads])
        which &= filters * exact.adc < ADC_TOLERANCE
        adc = np.where(which, exact.adc, fitted.adc)
        adc[:, -1] = np.nansum(shares * adc[:, :-1], axis=1)
        errors = np.where(which, 0, fitted.adc_uncertainty)
        errors[:, -1] = np.fmin(errors[:, -1], np.nansum(shares * errors[:, :-1], axis=1))
        right = np.isclose(fitted.adc, adc, rtol=ADC_TOLERANCE, atol=0)
        kurtosis, uncertainty = (
            np.where(right, a, np.nan) for a in (fitted.kurtosis, fitted.kurtosis_uncertainty)
        )
        return Estimate(adc, kurtosis, self._tensors(adc, lambda _: None), errors, uncertainty)

    def check_short_time(self, sta: Estimate, tensors: Floats) -> None:
        """Warn where walls slow the spins too much for a first-order correction."""
        free = np.einsum("eij,cij->ec", [head.mean_shape for head in self.heads], tensors)
        beyond = (sta.adc[:, :-1] < (1 - _STA_RANGE) * free).any(axis=1)
        if beyond.any():
            numbers = ", ".join(map(str, np.unique(self._sequence[beyond])))
            warn(
                f"STA is outside its range for sequence {numbers}: in some compartments it takes "
                'off more than half of the diffusivity, and may be negative; use "hadc"'
            )
