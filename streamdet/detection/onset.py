"""Confirms a gas that sets in plainly from the projection alone, so that no alarm waits for a fit.

The gas is taken out of the frame along its curve of growth. It is confirmed only if what remains is
an ordinary frame, and no vapour could have made its band. Every other case is left to the fit.
"""

import math
from typing import NamedTuple

import numpy as np

from streamdet.arrays import Floats
from streamdet.detection.expectations import Expectations
from streamdet.fitting.matched import matched_filters
from streamdet.fitting.noise import excess
from streamdet.fitting.solution import Solution
from streamdet.model import Model

_MOST_STEPS = 6
# A step of Newton's method that is this small, in sigmas or as a share, leaves nothing to speak of.
_LAST_STEP_SIGMAS, _LAST_STEP_SHARE = 3.0, 0.01
# Both are stricter than the fit's own tests. Noise fails them in about one frame of 500.
_UNEXPLAINED_SIGMAS, _VAPOUR_SIGMAS = 4.7, 4.2


class Onset(NamedTuple):
    """The gas's column and its noise, and the light as a fraction of the expected."""

    column_ppm: float
    noise_ppm: float
    light: float


def read_onset(
    model: Model,
    rows: Expectations,
    slot: int,
    solution: Solution,
    gas: int,
    pixels: Floats,
    dark: Floats | float,
    first_ppm: float,
) -> Onset | None:
    """`solution` is the sensor's last fit, and `first_ppm` what the projection read of the gas."""
    if (filters := matched_filters(model)) is None:
        return None
    response, components = model.response, rows.projections.components[slot]
    to_outputs = rows.projections.to_outputs[slot, : len(components)][:, [gas, -1]]
    weight = rows.weight[slot]
    seen = (rows.history.expected[slot] - dark) * weight
    frame = np.where(weight > 0, (pixels - dark) * weight, 0)
    gain, least = float(rows.gain[slot, gas]), float(rows.least_variance[slot, 0])
    column, light, water_ppm = first_ppm, 1.0, float(solution.column_ppm[response.water])
    for _ in range(_MOST_STEPS):
        band, slope = response.tangent(gas, column, water_ppm, solution.conditions)
        lit = light * seen * np.exp(-band)
        both = np.array([frame - lit, lit * slope])
        scores = both @ components.T
        (change, brighter), (rate, dimmer) = (scores @ to_outputs).tolist()
        if not rate < 0:
            return None
        step = -change / rate
        column += step
        light += brighter + step * dimmer
        if not 0 < column < model.instrument.top_ppm[gas]:
            return None
        if abs(change) < _LAST_STEP_SIGMAS * gain * least**0.5 or (
            abs(step) < _LAST_STEP_SHARE * column
        ):
            break
    else:
        return None

    moved = np.array([1, step], np.float32)
    left = moved @ both - moved @ scores @ components
    squares = float(left @ left)
    variance = squares * float(rows.projections.per_freedom[slot, 0])
    low, high = rows.lowest[slot].tolist(), rows.highest[slot].tolist()
    if not (low[0] <= variance <= high[0] and low[1] <= light <= high[1]):
        return None
    # The noise of the expected spectrum is in what is left, but not in the column.
    scatter = squares / (np.count_nonzero(weight) - len(components))
    shared = (gain / float(rows.projections.gases[slot, 2, gas])) ** 2
    if excess(left * left, scatter, _UNEXPLAINED_SIGMAS, shared).any():
        return None
    bands = (band + step * slope)[None]
    if filters.evidence([gas], bands, -left, lit, scatter * shared, _VAPOUR_SIGMAS) is None:
        return None
    column_ppm = column + float(solution.column_ppm[gas])
    return Onset(column_ppm, gain * math.sqrt(max(variance, least)) / -rate, light)
