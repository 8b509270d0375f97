"""A sensor's reference: what its pixels read with no leak, and what they read in the dark."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from streamdet.archive import read_archive, write_archive
from streamdet.arrays import Floats
from streamdet.errors import InputError
from streamdet.fitting.noise import moving_sum
from streamdet.model import Model

FORMAT_VERSION = 1
# A pixel is dark below this share of the bright ones, or where noise is this share of its light.
_DARK_SHARE = 0.01
_MOST_NOISE = 0.3
_NOISE_FRAMES = 8
_NOISE_PIXELS = 31
_LEAST_PIXELS = 32


@dataclass(frozen=True, eq=False)
class Reference:
    """All in the sensor's own units, one value for each pixel."""

    light: Floats
    dark: Floats
    # Of one frame; zero where it could not be measured.
    noise: Floats
    # The reading at which the detector saturates; infinite where unknown.
    ceiling: Floats

    @property
    def weight(self) -> Floats:
        """Each pixel's signal to noise, relative to the usual. Zero where dark or saturated."""
        signal = self.light - self.dark
        usable = signal > max(_DARK_SHARE * float(np.percentile(signal, 90)), 0)
        usable &= (self.noise < _MOST_NOISE * signal) & (self.light + 3 * self.noise < self.ceiling)
        if not usable.any():
            return np.zeros(len(signal))
        quality = np.where(usable, signal, 0) / (self.noise if self.noise.all() else 1)
        return np.asarray(np.minimum(quality / np.median(quality[usable]), 10))


def make_reference(
    model: Model, light: Floats, dark: Floats | None, full_scale: float | None
) -> Reference:
    """From frames, one a row, taken in clean air and, if there are any, with the lamp off."""
    light = np.atleast_2d(light).astype(float)
    mean = light.mean(axis=0)
    offset = np.zeros(len(mean)) if dark is None else np.atleast_2d(dark).mean(axis=0, dtype=float)
    ceiling = np.full(len(mean), full_scale or np.inf)
    noise = np.zeros(len(mean))
    if len(light) >= _NOISE_FRAMES:
        signal = mean - offset
        flicker = (light - mean) @ signal / max(float(signal @ signal), 1e-30)
        scatter = (light - mean - np.outer(flicker, signal)).var(axis=0)
        usual = float(np.median(scatter))
        if usual > 1e-14 * float(np.mean(mean**2)):
            # A pixel that never moves is stuck, and a top reading that recurs is a ceiling.
            alive = scatter > 1e-6 * usual
            if np.sum(light[:, alive] == light.max()) > 3 or not alive[mean.argmax()]:
                ceiling = np.minimum(ceiling, light.max())
            ceiling = np.where(alive, ceiling, mean)
            near = np.maximum(moving_sum(alive.astype(float), _NOISE_PIXELS), 1)
            noise = np.sqrt(np.maximum(moving_sum(scatter, _NOISE_PIXELS) / near, 1e-3 * usual))
    return _checked(Reference(mean, offset, noise, ceiling), model, "the reference")


def save_reference(path: Path, reference: Reference) -> None:
    write_archive(path, "reference", FORMAT_VERSION, {}, vars(reference))


def read_reference(path: Path, model: Model) -> Reference:
    """A file that `save_reference` wrote."""
    _, arrays = read_archive(path, "reference", FORMAT_VERSION)
    try:
        reference = Reference(*(arrays[name] for name in ("light", "dark", "noise", "ceiling")))
    except KeyError:
        raise InputError(f"the reference {path} is damaged; zero the sensor again") from None
    return _checked(reference, model, f"the reference {path}")


def _compact(values: Floats) -> Floats:
    """In little memory, since a large plant has a thousand references. Single precision is finer
    than any detector, and an offset or a ceiling is often the same at every pixel."""
    with np.errstate(over="ignore"):
        values = np.asarray(values, np.float32)
    return np.broadcast_to(values[0], values.shape) if (values == values[0]).all() else values


def _checked(reference: Reference, model: Model, what: str) -> Reference:
    pixels = model.instrument.pixels
    if any(array.shape != (pixels,) for array in vars(reference).values()):
        raise InputError(f"{what} does not have the model's {pixels} pixels; zero the sensor again")
    if not np.isfinite([reference.light, reference.dark, reference.noise]).all():
        raise InputError(f"{what} holds values that are not numbers; zero the sensor again")
    reference = Reference(*map(_compact, vars(reference).values()))
    usable = int(np.count_nonzero(reference.weight))
    if usable < min(max(pixels // 10, _LEAST_PIXELS), pixels * 3 // 4):
        raise InputError(
            f"only {usable} of the {pixels} pixels in {what} are neither dark nor saturated;"
            " check the lamp and the exposure"
        )
    return reference
