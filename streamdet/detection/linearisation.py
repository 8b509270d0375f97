"""The fit, made linear about a sensor's present air, so that each frame costs one projection."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from streamdet.arrays import Floats
from streamdet.detection.plume import NODES, REACH, Curve
from streamdet.fitting.estimator import Estimate
from streamdet.fitting.noise import BAND_PIXELS, LEAST_NOISE, measure_noise
from streamdet.model import Model
from streamdet.networks.pca import Projection, principal_components
from streamdet.spectroscopy.response import density

# A curve of growth is given shapes until it is followed to this many sigmas, or has this many.
_CURVE_SIGMAS, _MOST_CURVE_SHAPES = 0.3, 10
# The band of a gas in a plume is taken to be at least this far off: the conditions move too.
_LEAST_PLUME_ERROR = 2e-3


class Linearisation(NamedTuple):
    """The arrays of outputs have an entry for each gas, and a last one for the main vapour."""

    projection: Projection
    # [pixel]: from a departure in transmittance to what the projection takes.
    weight: Floats
    # A pixel's noise variance in one frame, and how much more a band's mean has than that implies.
    variance: float
    shared: float
    # [output]: the column in the fit; what the projection would make of the same mean spectrum;
    # and how far lasting errors could have moved that.
    column_ppm: Floats
    seen_ppm: Floats
    bias_ppm: Floats
    curves: list[Curve]

    @property
    def gain(self) -> Floats:
        """[output]: its noise, for unit noise at a pixel."""
        return np.asarray(self.projection.gain[:-1] * self.shared**0.5)


def linearise(
    model: Model,
    estimate: Estimate,
    frames: int,
    departure: Floats | None,
    followed: Sequence[int] = (),
) -> Linearisation:
    """About a fit to the mean of `frames`, the last of which differs from it by `departure`."""
    fit, gases, count = estimate.fit, len(model.gases), len(estimate.fit.species)
    used = fit.weight > 0
    variance, shared, evenness = _frame_noise(estimate, frames, departure)
    weight = fit.weight * evenness
    # A parameter that is held, or that could not move the spectrum out of its noise, is left out.
    moving = (fit.prior > 1e-5) & (np.vecdot(fit.jacobian, fit.jacobian) * fit.prior**2 > variance)
    moving[:count] = True
    # The shapes of a curve of growth are made anew.
    moving[count + 4 + len(fit.solution.amplitudes) :] = False
    rows, prior = fit.jacobian[moving] * evenness, fit.prior[moving]
    outputs = np.zeros((len(rows), gases + 2))
    # Absorbing more is a negative departure.
    outputs[range(gases), range(gases)] = -1
    column = np.append(fit.solution.column_ppm[:gases], 0.0)
    if count > gases:
        vapour = gases + int(np.square(fit.each[gases:]).sum(axis=1).argmax())
        outputs[vapour, gases], column[gases] = -1, fit.solution.column_ppm[fit.species[vapour]]
    seen, first_shape = fit.fitted * weight, count + np.count_nonzero(moving[count : count + 4])
    outputs[first_shape:, -1] = rows[first_shape:] @ seen / float(seen @ seen)

    paths = [_path(model, estimate, gas, seen, rows[gas], variance) for gas in followed]
    if paths:
        extra = np.concatenate([shapes for *_, shapes in paths]) * seen
        rows, prior = np.concatenate([rows, extra]), np.append(prior, np.ones(len(extra)) * 100)
        outputs = np.pad(outputs, ((0, len(extra)), (0, 0)))
    components, to_outputs = principal_components(rows, prior / math.sqrt(variance), outputs)
    filters = to_outputs.T @ components
    freedom = max(int(np.count_nonzero(used)) - len(components), 1)
    squares, doubt = np.square(filters[:-1]), fit.doubt
    if departure is not None:
        left = departure * weight
        left -= (components @ left) @ components
        variance = max(float(left @ left) / freedom * frames / (frames - 1), LEAST_NOISE**2)
    # What the mean has of white noise beyond the frames' own is a fixed pattern.
    pattern = doubt.noise.usual - variance / frames * (1 + 8 / freedom**0.5)
    lasting = (doubt.lasting + max(pattern, 0) * doubt.noise.shared) * evenness**2
    bias = np.sqrt(squares @ lasting.astype(np.float32), dtype=float)

    curves = []
    for gas, (columns, departures, shapes) in zip(followed, paths, strict=True):
        seen_there = departures @ filters[[gas, -1]].T
        change = np.maximum.accumulate(seen_there[:, 0] / (1 + seen_there[:, 1]), dtype=float)
        ppm = columns * estimate.per_column
        error = max(float(fit.solution.band_errors[gas]), _LEAST_PLUME_ERROR)
        band = np.square(error * rows[gas])
        curves.append(
            Curve(
                gas,
                change,
                ppm,
                np.gradient(ppm) / np.maximum(np.gradient(change), 1e-9),
                shapes,
                float(ppm[((departures <= seen).all(axis=1)).argmax()]),
                BAND_PIXELS * (squares @ band),
                9 * float(band.sum()) / freedom,
            )
        )
    # The expected spectrum is a mean of frames, so a departure from it holds its noise too.
    per_freedom = 1 / freedom / (1 + 1 / frames)
    projection = Projection(components, to_outputs, column[:gases], bias[:gases], per_freedom)
    seen_ppm = column - filters[:-1] @ (fit.residual * evenness)
    return Linearisation(projection, weight, variance, shared, column, seen_ppm, bias, curves)


def _frame_noise(
    estimate: Estimate, frames: int, departure: Floats | None
) -> tuple[float, float, Floats | float]:
    """One frame's noise, as `Noise` has it, and the factor at each pixel that evens it."""
    fit = estimate.fit
    noise, scale = fit.doubt.noise, float(frames)
    if departure is not None:
        used = fit.weight > 0
        noise = measure_noise(departure * fit.weight, None if used.all() else used, 3, 0)
        scale = frames / (frames - 1)
    evenness = np.sqrt(noise.usual / noise.variance, dtype=np.float32)
    return noise.usual * scale, noise.shared, evenness if evenness.ndim else 1.0


def _path(
    model: Model, estimate: Estimate, gas: int, seen: Floats, slope: Floats, variance: float
) -> tuple[Floats, Floats, Floats]:
    """Columns along a gas's curve of growth, the weighted departure at each, and the shapes that
    describe those beside `slope`."""
    fit, response = estimate.fit, model.response
    solution, knee = fit.solution, response.tables[gas].knee_ppm
    now = float(solution.column_ppm[gas])
    top = 1.05 * model.instrument.top_ppm[gas] * float(density(solution.conditions))
    most = min(REACH * now, max(top, now))
    columns = knee * np.expm1(np.linspace(0, math.log1p(most / knee), NODES))
    water_ppm = float(solution.column_ppm[response.water])
    curve = response.curve(gas, np.append(columns, now), water_ppm, solution.conditions)
    relative = np.exp(np.minimum(fit.mixing + curve[-1] - curve[:-1], 5)) - 1
    departures = relative * seen
    along = departures @ slope / float(slope @ slope)
    relative -= along[:, None] * (slope / np.where(seen > 0, seen, np.inf))
    across = (relative[::2] * seen).astype(float)
    power, vectors = np.linalg.eigh(across @ across.T)
    count = np.count_nonzero(np.cumsum(power) > _CURVE_SIGMAS**2 * variance * len(across))
    shapes = vectors[:, ::-1][:, : min(count, _MOST_CURVE_SHAPES)].T @ relative[::2]
    return columns, departures, shapes.astype(np.float32)
