"""What every frame is compared with, as arrays with a row for each sensor."""

import math

import numpy as np

from streamdet.arrays import Floats, Ints, with_rows
from streamdet.detection.background import Background
from streamdet.detection.budget import STEPS
from streamdet.detection.cusum import Cusums
from streamdet.detection.history import History
from streamdet.detection.linearisation import Linearisation
from streamdet.detection.standby import clean_air, standby_projection
from streamdet.fitting.noise import LEAST_NOISE, chance_limit, excess, white_noise
from streamdet.model import Model
from streamdet.networks.pca import Projection, Projections

# A leap in a frame's residual, in sigmas of its logarithm, or in its light, as a factor.
_LEAP_SIGMAS, _LIGHT_LEAP = 7.5, 1.25
# The residual of a spectrum that makes no sense scatters widely, and has to leap by this factor.
_BLIND_LEAP = 10.0
# Light that differs from the zero's by this factor ends a sensor's standby.
_OTHER_LIGHT = 2.0
# Noise goes this far in about one look in 200, which then costs a needless fit.
_UNCHANGED_SIGMAS = 2.8


class Expectations:
    """A sensor's channel writes its row after each fit. The detector reads all rows at once."""

    def __init__(self, model: Model) -> None:
        pixels, gases = model.instrument.pixels, len(model.gases)
        self._model = model
        self.history, self.projections = History(pixels), Projections(gases)
        self.cusums = Cusums(gases + 1)
        # [pixel]: from a departure in the sensor's own units to what the projection takes.
        self.weight: Floats = np.zeros((0, pixels), np.float32)
        # [output]: its noise for unit noise at a pixel. And the least that a pixel's variance is
        # taken to be.
        self.gain: Floats = np.zeros((0, gases + 1), np.float32)
        self.least_variance: Floats = np.zeros((0, 1), np.float32)
        # The least and the greatest variance, and light, that are no leap.
        self.lowest: Floats = np.zeros((0, 2), np.float32)
        self.highest: Floats = np.zeros((0, 2), np.float32)
        # The channel must see the frame at or after this time, and the frame with this count.
        self.due_ns: Ints = np.zeros(0, np.int64)
        self.due_count: Ints = np.zeros(0, np.int64)

    def expect(
        self, slot: int, linear: Linearisation, mean: Floats, frames: int, gain: Floats | float
    ) -> None:
        """Compare frames with this `mean` of `frames`. `gain` takes them to transmittance."""
        self.history.expect(slot, mean)
        self.projections[slot], self.gain[slot] = linear.projection, np.maximum(linear.gain, 1e-12)
        self.weight[slot] = linear.weight * gain
        freedom = 1 / (linear.projection.per_freedom * (1 + 1 / frames))
        leap = math.exp(_LEAP_SIGMAS * 2 / math.sqrt(freedom))
        # One frame cannot tell its noise from a fixed pattern, so the next may show less.
        measured = frames > 1 and linear.variance > (2 * LEAST_NOISE) ** 2
        self.lowest[slot] = linear.variance / leap * measured, 1 / _LIGHT_LEAP
        self.highest[slot] = linear.variance * leap, _LIGHT_LEAP
        # A frame's own residual measures its noise, unless there are too few pixels for that.
        self.least_variance[slot] = linear.variance * min(0.8 + 20 / freedom, 1)

    def expect_nothing(self, slot: int, pixels: Floats) -> None:
        """For a sensor that cannot see: only a frame that is quite unlike this one is news."""
        self.cusums.stop(slot)
        nothing = np.zeros(self.gain.shape[1] - 1)
        components = np.zeros((1, len(pixels)), np.float32)
        to_outputs = np.zeros((1, len(nothing) + 2), np.float32)
        self.projections[slot] = Projection(
            components, to_outputs, nothing, nothing, 0.5 / len(pixels)
        )
        values, noise = pixels.astype(float), 1e-12
        if values.any():
            noise = max(math.sqrt(white_noise(values)), 1e-3 * float(np.abs(values).mean()), noise)
        self.weight[slot], self.gain[slot], self.least_variance[slot] = 1 / noise, 1, 1
        self.lowest[slot], self.highest[slot] = 0, (_BLIND_LEAP, np.inf)

    def stand_by(self, slot: int, background: Background, limits: Floats) -> None:
        """For a sensor that has yet to send a frame: only a plain gas, or far other light, is news.

        `limits` are those of the CUSUMs.
        """
        projection = self.projections[slot] = standby_projection(self._model)
        self.history.expected[slot], self.weight[slot] = clean_air(background)
        self.gain[slot] = np.maximum(projection.gain[:-1], 1e-12)
        self.least_variance[slot] = LEAST_NOISE**2
        self.lowest[slot], self.highest[slot] = (0, 1 / _OTHER_LIGHT), (np.inf, _OTHER_LIGHT)
        top = np.where(np.append(self._model.in_air, True), np.inf, 0)
        plain = np.where(np.arange(len(STEPS)) == STEPS.argmax(), limits, np.inf)
        self.cusums.expect(slot, np.full(len(top), -np.inf), top, plain)

    def rise(self, slot: int, mean: Floats) -> Floats:
        """[gas]: how far above its CUSUMs' band the projection puts a mean of frames."""
        components = self.projections.components[slot]
        scores = components @ ((mean - self.history.expected[slot]) * self.weight[slot])
        outputs = scores @ self.projections.to_outputs[slot, : len(components)]
        return np.asarray(outputs[:-2] / max(1 + outputs[-1], 0.05) - self.cusums.tops(slot)[:-1])

    def is_unchanged(self, slot: int, frames: int, variance: float) -> bool:
        """Whether the window's mean differs by noise alone from the expected spectrum, which is the
        mean of its first `frames`. `variance` is that of a pixel in one frame."""
        history, components = self.history, self.projections.components[slot]
        share = 1 / frames - 1 / history.window(slot)
        if share <= 0:
            return False
        expected = history.expected[slot] * self.weight[slot]
        departure = history.mean(slot) * self.weight[slot] - expected
        departure -= (departure @ expected) / (expected @ expected) * expected
        departure /= (variance * share) ** 0.5
        scores = components @ departure
        if scores @ scores > len(scores) * chance_limit(len(scores), _UNCHANGED_SIGMAS):
            return False
        return not excess(np.square(departure), 1.0, _UNCHANGED_SIGMAS + 1).any()

    def reserve(self, count: int) -> None:
        for part in (self.history, self.projections, self.cusums):
            part.reserve(count)
        names = "weight", "gain", "least_variance", "lowest", "highest", "due_ns", "due_count"
        for name in names:
            setattr(self, name, with_rows(getattr(self, name), count))
