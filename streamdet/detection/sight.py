"""Whether a sensor could see its limits. It is `ok` only while its frames show that it could."""

import math
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property

import numpy as np

from streamdet.arrays import Bools, Floats
from streamdet.detection.background import Background
from streamdet.detection.budget import Thresholds
from streamdet.detection.finding import Limit
from streamdet.detection.judgement import MOST_NOISE
from streamdet.detection.light import ceiling_of, clipped_pixels
from streamdet.fitting.assumptions import band_strength, coverage
from streamdet.model import Model

# A lamp asks for maintenance below this fraction of its light at the zero.
_WEAK_LIGHT = 0.55
# A gas is lost once the pixels that are left out held all but this share of its information.
_LEAST_INFORMATION = 0.25
# A limit must be confirmed within this time, or a tenth of its window, or these few frames.
_PROMPT_S, _PROMPT_FRAMES = 30.0, 3
# A limit that even a healthy instrument is too slow for is logged at the start. So no limit counts
# as lost until the noise is this many times a healthy one, or the least that the sensor has had.
_SLOW_LIMIT_FACTOR = 3.0
# A fault of light or noise ends this far on the good side of where it began.
_HYSTERESIS = 0.9
# An alarm needs a reading three sigmas beyond its limit. One within this many may get there.
_NEAR_SIGMAS = 5.0
# A pixel is stuck if it stays within this many sigmas of its means over so many of the last frames.
_STILL_SIGMAS, STUCK_FRAMES = 0.01, (4, 3, 2)


def allowed_s(window_s: float) -> float:
    """The time in which a limit on an average over `window_s` must be confirmed."""
    return max(window_s / 10, _PROMPT_S)


class Limits:
    """One sensor's limits, as arrays over the model's gases."""

    def __init__(self, model: Model, by_gas: Mapping[str, Sequence[Limit]]) -> None:
        self.each = [tuple(by_gas.get(gas, ())) for gas in model.gases]
        self.lowest_ppm, self.instant_ppm, self._ppm_root_s = np.full((3, len(self.each)), np.inf)
        for gas, own in enumerate(self.each):
            if limits := [limit for limit in own if not limit.is_floor]:
                self.lowest_ppm[gas] = min(x.ppm for x in limits)
                self.instant_ppm[gas] = min(np.inf if x.window_s else x.ppm for x in limits)
                # Noise that is averaged for a time t hides a step in proportion to 1 / sqrt(t).
                self._ppm_root_s[gas] = min(x.ppm * allowed_s(x.window_s) ** 0.5 for x in limits)

    def near(self, ppm: Floats, noise_ppm: Floats) -> Bools:
        """The gases for which less noise could settle on which side of a limit they are."""
        rows = zip(self.each, ppm.tolist(), (_NEAR_SIGMAS * noise_ppm).tolist(), strict=True)
        return np.array(
            [any(abs(now - edge) < near for x in own for edge in x[:2]) for own, now, near in rows]
        )

    def tolerable_ppm(self, rate_hz: float, limits: Thresholds) -> Floats:
        """The greatest noise in one frame with which each gas's limits are still seen in time."""
        step = np.maximum(self._ppm_root_s * rate_hz**0.5, self.lowest_ppm * _PROMPT_FRAMES**0.5)
        return np.asarray(step / (limits.sigmas + 1))


class Sight:
    """Which of a sensor's pixels can be believed, and what they leave it able to see."""

    def __init__(self, model: Model, background: Background, full_scale: float | None) -> None:
        self._model, self._background, self._full_scale = model, background, full_scale
        self._stuck: Bools = np.zeros(len(background.assumptions.weight), bool)
        self._lost: tuple[str, ...] = ()
        self._best_noise = math.inf
        self._faults: tuple[str, ...] = ()

    @cached_property
    def _covered(self) -> Bools:
        return coverage(self._model, self._background.assumptions.weight)

    def find_stuck(self, frame: Floats, means: Iterable[Floats], noise: float) -> bool:
        """Look for pixels that no longer move. Returns whether that changes which are used."""
        still, stuck = _STILL_SIGMAS * self._raw_noise(noise), None
        few, known = 2 + len(frame) // 500, np.count_nonzero(self._stuck)
        for mean in means:
            same = np.abs(frame - mean) < still
            stuck = same if stuck is None else stuck & same
            if not known and np.count_nonzero(stuck) <= few:
                return False
        if stuck is None or np.count_nonzero(stuck != self._stuck) <= few:
            return False
        self._stuck = stuck
        return True

    def weight(self, frame: Floats, mean: Floats, noise: float) -> Floats:
        """The background's weights, less the pixels that are missing, stuck or clipped."""
        weight = self._background.assumptions.weight
        ceiling = min(float(self._background.ceiling), ceiling_of(frame))
        if self._full_scale:
            counts = np.fmax.reduce(frame) > 1
            ceiling = min(ceiling, self._full_scale / (1 if counts else 65_535))
        clipped = np.zeros(len(weight), bool)
        if ceiling < np.inf:
            clipped = clipped_pixels(mean, ceiling, self._raw_noise(noise)) & (weight > 0)
        left_out, self._lost = clipped | self._stuck | np.isnan(frame), ()
        if not left_out.any():
            return weight
        weight = weight * ~left_out
        both = np.square([weight, self._background.assumptions.weight])
        left, whole = both @ band_strength(self._model).T
        lost = (left < _LEAST_INFORMATION * whole) & self._covered
        if (lost & ~self._model.in_air).any():
            self._lost = ("clipped" if 2 * clipped.sum() >= left_out.sum() else "unreadable",)
        return weight

    @property
    def lost(self) -> tuple[str, ...]:
        """The reason, if the pixels left out have taken a gas with them."""
        return self._lost

    def reasons(
        self, level: float, noise: float, sigma_ppm: Floats, tolerable_ppm: Floats
    ) -> tuple[str, ...]:
        """For a frame with this light and noise, which give each gas this uncertainty."""

        def margin(reason: str) -> float:
            return _HYSTERESIS if reason in self._faults else 1.0

        self._best_noise = min(self._best_noise, noise)
        healthy = min(self._background.healthy_noise, self._best_noise)
        lost = noise > _SLOW_LIMIT_FACTOR * margin("low_sensitivity") * healthy
        if lost:
            beyond = sigma_ppm > margin("low_sensitivity") * tolerable_ppm
            lost = bool((self._covered & beyond).any())
        holds = {
            "low_snr": noise > MOST_NOISE * margin("low_snr"),
            "low_sensitivity": lost and noise <= MOST_NOISE,
            "weak_light": self._background.measured and level * margin("weak_light") < _WEAK_LIGHT,
            "limit_unseen": bool((~self._covered & (tolerable_ppm < np.inf)).any()),
        }
        self._faults = tuple(reason for reason, fault in holds.items() if fault)
        return self._lost + self._faults

    def _raw_noise(self, noise: float) -> Floats:
        """[pixel], in the sensor's own units, from that of a usual pixel in transmittance."""
        scale = self._background.assumptions.weight * self._background.gain
        return np.asarray(np.float32(noise) * (scale > 0) / np.maximum(scale, 1e-30))
