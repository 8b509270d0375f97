"""A quick look at frames that have to wait, for those that may hold a new leak.

It uses the projection that all sensors share, so it is coarse. It only decides who goes first.
"""

import numpy as np

from streamdet.arrays import Bools, Floats, Ints
from streamdet.detection.expectations import Expectations
from streamdet.detection.standby import standby_projection
from streamdet.fitting.matched import PLAIN_SIGMAS
from streamdet.fitting.noise import LEAST_NOISE
from streamdet.model import Model


def show_new_gas(model: Model, rows: Expectations, slots: Ints, pixels: Floats) -> Bools:
    """Which frames plainly hold more of a watched gas than is expected of their sensors."""
    projection, gases = standby_projection(model), len(model.gases)
    with np.errstate(all="ignore"):
        departure = pixels - rows.history.expected[slots]
        departure *= rows.weight[slots]
        departure[np.isnan(departure)] = 0
        scores = departure @ projection.components.T
        left = np.vecdot(departure, departure) - np.vecdot(scores, scores)
        noise = np.sqrt(np.maximum(left * projection.per_freedom, LEAST_NOISE**2))
        sigmas = (scores @ projection.to_outputs / projection.gain)[:, :gases] / noise[:, None]
    watched = np.isfinite(rows.cusums.tops(slots)[:, :gases]) & ~model.in_air
    return np.asarray((watched & (sigmas > PLAIN_SIGMAS)).any(axis=1))
