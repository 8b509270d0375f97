"""The band of values that each of a sensor's CUSUMs takes for no change."""

import numpy as np

from streamdet.arrays import Bools, Floats
from streamdet.detection.linearisation import Linearisation

# A concentration may wander by this fraction before that counts as a change.
WANDER = 0.03
# The half-width of the range within which a standing gas is taken to be steady.
_RANGE_SIGMAS = 2.0
# An absent gas that reads further than this from zero is held to its reading instead.
_FAR_SIGMAS = 7.0


class Bands:
    """Arrays have an entry for each output of the projection but the light."""

    def __init__(self, outputs: int) -> None:
        # The range of columns that each standing gas has been within since it last changed.
        self._low, self._high = np.outer([-np.inf, np.inf], np.ones(outputs))

    def reset(self, outputs: Bools | slice = slice(None)) -> None:
        self._low[outputs], self._high[outputs] = -np.inf, np.inf

    def around(
        self, linear: Linearisation, noise: Floats, frames: int, absent: Bools
    ) -> tuple[Floats, Floats]:
        """The bottom and the top of each band, as changes from a mean of so many frames,
        each of which has this noise."""
        mean_noise = noise / frames**0.5
        seen, variance = linear.seen_ppm, mean_noise**2
        # An absent gas is held to zero, so that evidence for a faint leak is never absorbed into
        # the expected spectrum. Only the share of its reading that is probably bias is absorbed.
        biased = linear.bias_ppm**2 / (linear.bias_ppm**2 + variance + 1e-60)
        absent = absent & (seen**2 * (1 - biased) < _FAR_SIGMAS**2 * variance)
        # The noise of a few frames is large enough to fire a test at once, so it gets more slack.
        centre = -seen * (1 - biased)
        slack = (1.5 + 2 / frames**0.5) * mean_noise * np.sqrt(biased)
        # A range only narrows until a test fires: one that followed the mean would follow it
        # through the very change that the tests are there to find.
        margin = _RANGE_SIGMAS * mean_noise
        self._low = np.where(absent, -np.inf, np.maximum(self._low, seen - margin))
        self._high = np.where(absent, np.inf, np.minimum(self._high, seen + margin))
        wander = WANDER * np.abs(seen) + 0.5 * linear.bias_ppm * (np.abs(seen) > margin)
        low, high = np.minimum(self._low, self._high), np.maximum(self._low, self._high)
        return (
            np.where(absent, centre - slack, low - seen - wander),
            np.where(absent, centre + slack, high - seen + wander),
        )
