"""Follows a gas that changes from frame to frame along its curve of growth, without fitting."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamdet.arrays import Bools, Floats, Ints
from streamdet.detection.finding import Limit
from streamdet.detection.states import NOTHING_SIGMAS

# The curve has this many nodes. It reaches from nothing to this many times the present column.
NODES, REACH = 64, 50.0
# A limit is crossed only by a reading this many sigmas beyond it, as the alarms have it.
_MARGIN_SIGMAS = 3.0


class Curve(NamedTuple):
    """One gas's curve of growth, as a sensor's projection sees it."""

    gas: int
    # [node]: the projection's output, which rises; the concentration; and their ratio of slopes.
    change_ppm: Floats
    ppm: Floats
    slope: Floats
    # [shape, pixel]: the absorbance that a mean of frames may hold beyond that of a mean amount.
    shapes: Floats
    # Below this some pixel has twice the light that it had in the fit, and the shapes fail.
    least_ppm: float
    # Per squared unit of output, the variance that the band's own error adds to each gas's output,
    # and to a pixel's.
    leak: Floats
    leak_per_pixel: float


class Readings(NamedTuple):
    """One gas, frame by frame."""

    ppm: Floats
    noise_ppm: Floats
    # How many limits the reading is surely above, and how many it may be too high to release.
    above: Ints
    unreleased: Ints
    # Frames that the curve cannot be trusted for: beyond its ends, or consistent with nothing.
    lost: Bools


class Plume:
    """A followed gas, and the range of its readings since they were last taken."""

    def __init__(self, curve: Curve, limits: Sequence[Limit]) -> None:
        self.curve = curve
        self.set_limits(limits)
        self.ppm = self.noise_ppm = math.nan
        self._exceeded = 0
        self._since_report: list[float] = []
        self._least, self._most = math.inf, -math.inf

    def set_limits(self, limits: Sequence[Limit]) -> None:
        instant = sorted(limit for limit in limits if not limit.window_s)
        self._limit_ppm = np.array([limit.ppm for limit in instant])
        self._release_ppm = np.array([limit.release_ppm for limit in instant])

    def read(self, change_ppm: Floats, sigma_ppm: Floats) -> Readings:
        """From the projection's output and its noise. Changes nothing."""
        curve = self.curve
        ppm = np.interp(change_ppm, curve.change_ppm, curve.ppm)
        noise = sigma_ppm * np.interp(change_ppm, curve.change_ppm, curve.slope)
        margin = _MARGIN_SIGMAS * noise
        above = self._limit_ppm.searchsorted(ppm - margin, "right")
        unreleased = self._release_ppm.searchsorted(ppm + margin, "right")
        lost = ppm < np.maximum(NOTHING_SIGMAS * noise, curve.least_ppm)
        lost |= change_ppm > curve.change_ppm[-1]
        return Readings(ppm, noise, above, unreleased, lost)

    def take(self, ppm: float, noise_ppm: float, above: int = 0, unreleased: int = 0) -> bool:
        """Take in one frame's reading. Returns whether a limit is passed or released."""
        before, self.ppm, self.noise_ppm = self._exceeded, ppm, noise_ppm
        self._exceeded = above if above > before else unreleased if unreleased < before else before
        self._since_report.append(ppm)
        return self._exceeded != before

    def span(self) -> tuple[float, float, float]:
        """The mean, least and greatest reading since the last call."""
        values, self._since_report = self._since_report or [self.ppm], []
        least, most = min(values), max(values)
        self._least, self._most = min(self._least, least), max(self._most, most)
        return sum(values) / len(values), least, most

    def has_settled(self, wander: float) -> bool:
        """Whether the readings since the last call have differed by no more than noise does."""
        spread = self._most - self._least
        self._least, self._most = math.inf, -math.inf
        return 0 <= spread < 8 * self.noise_ppm + 2 * wander * self.ppm
