"""A coarse watch that costs no fit, for a sensor that waits its turn at the start of a large plant.

All such sensors share one projection. It reads each gas from a frame's departure from the zero, and
allows for other light and other weather. It decides nothing: a plain gas only ends the wait.
"""

import functools

import numpy as np

from streamdet.arrays import Floats
from streamdet.detection.background import Background
from streamdet.fitting.assumptions import own_instrument
from streamdet.fitting.matched import air_shapes
from streamdet.model import Model
from streamdet.networks.pca import Projection, principal_components

# A pixel with less than this share of the usual signal to noise would drown the others.
_LEAST_WEIGHT = 0.3


@functools.lru_cache(4)
def standby_projection(model: Model) -> Projection:
    gases, baseline = len(model.gases), own_instrument(model, 0).baseline
    rows = np.concatenate([baseline, model.response.weak[:gases], air_shapes(model)])
    outputs = np.zeros((len(rows), gases + 2))
    outputs[len(baseline) + np.arange(gases), np.arange(gases)] = -1
    outputs[: len(baseline), -1] = baseline.mean(axis=1)
    # No amount is beyond belief, but one that no pixel can show is still defined.
    prior = 1e4 / np.maximum(np.abs(rows).max(axis=1), 1e-20)
    components, to_outputs = principal_components(rows, prior, outputs)
    freedom, nothing = max(model.instrument.pixels - len(components), 1), np.zeros(gases)
    return Projection(components, to_outputs, nothing, nothing, 1 / freedom)


def clean_air(background: Background) -> tuple[Floats, Floats]:
    """The frame that the zero leads one to expect, and the weights that make a departure from it a
    fraction of the light."""
    assumptions = background.assumptions
    usable = assumptions.weight > _LEAST_WEIGHT
    absorbed = 0.0 if assumptions.zero_absorbance is None else assumptions.zero_absorbance
    light = np.exp(-absorbed) / np.where(usable, background.gain, 1)
    return background.dark + light, usable / light
