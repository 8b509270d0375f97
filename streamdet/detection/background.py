"""A sensor's background: the light that it would see with nothing at all in its cell."""

from dataclasses import dataclass, replace

import numpy as np

from streamdet.arrays import Floats
from streamdet.detection.reference import Reference
from streamdet.fitting.assumptions import Assumptions, own_instrument
from streamdet.fitting.estimator import Estimate, Estimator
from streamdet.fitting.solution import Solution
from streamdet.model import USUAL_NOISE, Model
from streamdet.spectroscopy.baseline import splines
from streamdet.spectroscopy.response import LINE_SHAPE

# An array sensor's lamp is smooth over this many pixels; the bands of water and CO2 are not.
_LAMP_PIXELS = 40
# With no dark frame, an offset of a few percent bends the baseline once the lamp has changed by a
# few tens of percent. This is the product, as a share of the brightest pixel.
_OFFSET_BEND = 0.01
# An axis shift or a line width is known well enough to this share of the range of its drift.
_KNOWN_LINE_SHAPE = 0.01


@dataclass(frozen=True, eq=False)
class Background:
    assumptions: Assumptions
    # Transmittance is (pixels - dark) * gain.
    dark: Floats | float = 0.0
    gain: Floats | float = 1.0
    # The reading at which the detector saturates.
    ceiling: Floats | float = np.inf
    # The noise that a healthy instrument has at a usual pixel, as a fraction of its light.
    healthy_noise: float = USUAL_NOISE
    # Whether the light was measured, at a zero or at commissioning, and not merely taken to be 1.
    measured: bool = False
    # The air at the zero, from which the first fit starts.
    air: Solution | None = None

    def transmittance(self, pixels: Floats) -> Floats:
        with np.errstate(over="ignore", invalid="ignore"):
            return np.asarray((pixels - self.dark) * self.gain, np.float32)


def model_background(model: Model, model_error: float) -> Background:
    """For a sensor with no zero: the lamp that commissioning found, or else level light."""
    assumptions = own_instrument(model, model_error)
    if model.lamp is None or model.noise is None:
        return Background(assumptions)
    usable = model.lamp > 0
    quality = np.where(usable, model.lamp / np.maximum(model.noise, 1e-30), 0)
    usual = float(np.median(quality[usable]))
    weight = np.minimum(quality / usual, 10).astype(np.float32)
    return Background(
        replace(assumptions, weight=weight, referenced=True),
        gain=(usable / np.where(usable, model.lamp, 1)).astype(np.float32),
        healthy_noise=1 / usual,
        measured=True,
    )


def flatten(model: Model, reference: Reference, model_error: float) -> tuple[Floats, Assumptions]:
    """A reference divided by the rough shape of its lamp, and how to fit the gases in that."""
    weight, assumptions = reference.weight.astype(np.float32), own_instrument(model, model_error)
    signal = np.where(weight > 0, reference.light - reference.dark, 1.0).astype(float)
    shapes = assumptions.baseline
    if not model.is_ftir:
        pixels = np.arange(len(weight), dtype=np.float32)
        shapes = splines(pixels, max(len(weight) // _LAMP_PIXELS, 3)).astype(np.float32)
    rows = (shapes * weight).astype(float)
    amplitudes = np.linalg.solve(
        rows @ rows.T + 1e-9 * np.eye(len(rows)), rows @ (np.log(signal) * weight)
    )
    flat = signal * np.exp(-np.where(weight > 0, amplitudes @ shapes, 0))
    return flat.astype(np.float32), replace(
        assumptions, weight=weight, baseline=shapes, referenced=True, native=False
    )


def zero_background(
    estimator: Estimator,
    reference: Reference,
    model_error: float,
    weather: tuple[float | None, float | None] = (None, None),
) -> Background:
    """Take the air out of a reference, so that it serves in any other weather too.

    Dividing by a humid reference would leave the difference of two curves of growth, which is
    not the spectrum of any amount of water.
    """
    model = estimator.model
    flat, assumptions = flatten(model, reference, model_error)
    assumptions = assumptions.stating(*weather)
    fit = estimator.fitter.fit(flat, assumptions, estimator.fitter.first_guess(assumptions))
    found = estimator.appraise(fit, assumptions, contested=False)
    air, absorbance, doubt_ppm = _air(model, found)

    weight, usable = assumptions.weight, assumptions.weight > 0
    signal = np.where(usable, reference.light - reference.dark, 1.0)
    peak = float(signal[usable].max())
    line_doubt = np.sqrt(fit.spread.diagonal()[len(fit.species) :][LINE_SHAPE], dtype=np.float32)
    plain = own_instrument(model, model_error)
    if not reference.dark.any() and not model.is_ftir:
        plain = replace(plain, unknown_offset=(reference.light, _OFFSET_BEND * peak))
    return Background(
        replace(
            plain,
            # Noise is the same in counts, so it is less in the transmittance of dry air.
            weight=weight * np.exp(np.minimum(absorbance, 2)),
            zero_absorbance=absorbance,
            zero_doubt_ppm=doubt_ppm,
            zero_scale_doubt=found.scale_doubt,
            zero_line_doubt=line_doubt if line_doubt.max() > _KNOWN_LINE_SHAPE else None,
            referenced=True,
        ),
        dark=reference.dark.astype(np.float32) if reference.dark.any() else 0.0,
        gain=(usable * np.exp(-absorbance) / signal).astype(np.float32),
        ceiling=float(reference.ceiling[usable].min()),
        healthy_noise=USUAL_NOISE * peak / float(np.median(signal[usable])),
        measured=True,
        air=air,
    )


def _air(model: Model, found: Estimate) -> tuple[Solution, Floats, Floats]:
    """The gases that belong in the air, their absorbance, and the doubt of each one's amount."""
    fit, gases = found.fit, len(model.gases)
    belongs = model.usual_ppm > 0
    belongs[:gases] |= model.in_air
    seen = belongs.copy()
    seen[:gases] &= found.ppm > 3 * found.doubt_ppm
    doubt = np.hypot(found.doubt_ppm, found.ppm * ~seen[:gases]) * belongs[:gases]
    air = replace(fit.solution, column_ppm=fit.solution.column_ppm * seen, amplitudes=np.zeros(0))
    species = np.flatnonzero(air.column_ppm > 0).tolist()
    each = model.response.linearise(species, air.column_ppm, air.conditions).each
    return air, np.maximum(each.sum(axis=0), 0), doubt
