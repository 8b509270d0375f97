"""What the fit may take for granted about how a spectrum was measured."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from streamdet.arrays import Bools, Floats
from streamdet.model import Model
from streamdet.spectroscopy.baseline import ftir_baseline, lamp_drifts
from streamdet.spectroscopy.response import SCALES

# A gas is covered where the usable pixels give at least 3% of its full sensitivity.
_LEAST_COVERAGE = 0.03**2
# `model_error` is a root mean square over a whole band. A part of it may be off by this many times.
_LOCAL_ERROR = 3.0
# Published spectra of a trace gas differ by a few percent, and a vapour's by more: the two sources
# for formaldehyde differ by 15%.
_TRACE_TOLERANCE, _VAPOUR_TOLERANCE = 0.08, 0.2
# An FTIR resolves each line, and so shows each line's error.
_FTIR_TOLERANCE = 0.15
# Ripple of this depth is within an array sensor's specification, and an FTIR's baseline is no
# steadier than the second figure.
_RIPPLE, _FTIR_RIPPLE = 5e-4, 2e-3
# The pressure term of a table measured at one pressure stands for all errors of line width.
_BROADENING_SIGMA = 0.06
_MOST_BEND = 0.2


@dataclass(frozen=True, eq=False)
class Assumptions:
    # [pixel]: the inverse of each pixel's relative noise; zero leaves it out.
    weight: Floats
    # [shape, pixel]: absorbance that may be added freely.
    baseline: Floats
    # [species]: the fraction of a gas's absorbance that may be misfitted without being unknown.
    tolerance: Floats
    # Unexplained absorbance below this is put down to the instrument.
    ripple: float
    # The temperature and pressure to expect, and the standard deviation of each one's logarithm.
    # Zero takes the value as true.
    weather: tuple[float, float]
    weather_sigma: tuple[float, float]
    # An error that no averaging removes, as a fraction of the light.
    steadiness: float = 0.0
    # [pixel]: absorbance that was taken out of the zero by the model, and so has the model's error.
    zero_absorbance: Floats | None = None
    # For a zero with no dark frame: [pixel] its light, and the offset that may hide in that.
    unknown_offset: tuple[Floats, float] | None = None
    # [shape, pixel]: what a mean of frames may hold because a gas varied among them.
    mixing: Floats | None = None
    # Further blurring of rows of pixels, for data coarser than the model.
    blur: Callable[[Floats], Floats] | None = None
    # Taken by the model's own instrument, so that fringes and lone bad pixels can be recognised.
    native: bool = True
    # Whether the spectrum is known to be a fraction of the unabsorbed light, or only assumed to be.
    referenced: bool = False
    # [gas]: how uncertain the amount in the zero was, which every reading inherits.
    zero_doubt_ppm: Floats | float = 0.0
    # Pixels of uneven gain hide the conditions of the air in a zero, and later air then seems to
    # confirm whichever were taken. So the air's density keeps this relative doubt. And the axis
    # shift and line width of other gases may differ from the air's by so much.
    zero_scale_doubt: float = 0.0
    zero_line_doubt: Floats | None = None

    def stating(self, temperature_k: float | None, pressure_atm: float | None) -> "Assumptions":
        """The same, with whichever of these is given taken as true."""
        (kelvin, atm), sigma = self.weather, self.weather_sigma
        return replace(
            self,
            weather=(temperature_k or kelvin, pressure_atm or atm),
            weather_sigma=(sigma[0] * (not temperature_k), sigma[1] * (not pressure_atm)),
        )

    def bends(self) -> Floats:
        """[shape, pixel], of about unit amplitude: the absorbance that an unknown offset adds."""
        if self.unknown_offset is None:
            return np.zeros((0, len(self.weight)), np.float32)
        light, offset = self.unknown_offset
        bend = (self.weight > 0) * (offset / np.maximum(light, offset / _MOST_BEND))
        return np.array([bend, bend * bend], np.float32)

    def priors(self, model: Model) -> tuple[Floats, Floats]:
        """The centre and the spread of the response's four conditions."""
        response = model.response
        centre, sigma = response.conditions(*self.weather), self.weather_sigma
        if not response.follows_weather:
            centre, sigma = np.zeros(4), (0.0, _BROADENING_SIGMA)
        # Drift is taken to be spread over about half of its specified range.
        return centre, np.array([*np.maximum(sigma / SCALES[:2], 1e-6), 0.5, 0.5])


def own_instrument(model: Model, model_error: float) -> Assumptions:
    """For a transmittance from the model's own instrument, with even noise."""
    instrument, gases = model.instrument, len(model.gases)
    tolerance = np.full(len(model.species), _VAPOUR_TOLERANCE)
    tolerance[:gases] = _FTIR_TOLERANCE if model.is_ftir else _TRACE_TOLERANCE * ~model.in_air
    return Assumptions(
        weight=np.ones(instrument.pixels, np.float32),
        baseline=_baseline(model),
        tolerance=np.maximum(tolerance, _LOCAL_ERROR * model_error),
        ripple=_FTIR_RIPPLE if model.is_ftir else _RIPPLE,
        weather=(instrument.temperature_k, instrument.pressure_atm),
        weather_sigma=model.weather_sigma,
    )


def coverage(model: Model, weight: Floats) -> Bools:
    """Which gases have a band among the usable pixels."""
    strength = band_strength(model)
    return np.asarray(strength @ (weight > 0).astype(np.float32) > _LEAST_COVERAGE)


@functools.lru_cache(4)
def band_strength(model: Model) -> Floats:
    """[gas, pixel]: each pixel's share of what can be learnt about a trace of the gas."""
    strength = np.square(model.response.weak[: len(model.gases)], dtype=float)
    if model.lamp is not None:
        # Over a long path the air blacks out its own strong bands, and is read from its weak ones.
        strength[model.in_air] *= model.lamp > 0
    strength /= np.maximum(strength.sum(axis=1, keepdims=True), 1e-60)
    return np.where(strength < 1e-15, 0, strength).astype(np.float32)


@functools.lru_cache(4)
def _baseline(model: Model) -> Floats:
    shapes = ftir_baseline(model.instrument) if model.is_ftir else lamp_drifts(model.instrument)
    return shapes.astype(np.float32)
