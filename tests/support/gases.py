"""Invented gases, and a detector that is easy to feed."""

import numpy as np

from streamdet.detection.detector import Detector
from streamdet.detection.finding import DetectionSettings
from streamdet.networks.backends import open_backend
from streamdet.spectroscopy.library import Library

ROOM = {"H2O": 12_000, "CO2": 420}


def comb_library(centres_cm1, low_cm1=3800.0, high_cm1=8600.0):
    """Each gas is a band of narrow Lorentzian lines, with a spacing of its own."""
    grid = np.arange(low_cm1, high_cm1, 0.05)
    tables = {}
    for index, (gas, centre) in enumerate(centres_cm1.items()):
        offsets = np.arange(-12, 13) * (7.3 + 2.1 * index)
        lines = np.exp(-((offsets / offsets.max() * 2) ** 2)) / (
            1 + ((grid[:, None] - centre - offsets) / 0.1) ** 2
        )
        strength = 1e-21 if gas in ROOM else 1e-19
        tables[gas] = (strength * lines.sum(axis=1)).astype(np.float32)
    return Library(grid, tables, 296.0, 1.0, {gas: ["invented"] for gas in tables})


def band(model, centre_cm1, fwhm_cm1, depth):
    """The transmittance of one Gaussian band."""
    widths = (model.instrument.wavenumber_cm1 - centre_cm1) / fwhm_cm1
    return np.exp(-depth * np.exp(-4 * np.log(2) * widths**2)).astype(np.float32)


def named(model, flags):
    return {gas for gas, flag in zip(model.gases, flags, strict=True) if flag}


class Watch:
    """One sensor on a detector. `changes` holds (frame, gas, present) for all but the air."""

    def __init__(self, model, rate_hz=100, slot=0, **settings):
        self.model, self._rate_hz, self._slot = model, rate_hz, slot
        backend = open_backend(model, "numpy")
        self.detector = Detector(model, backend, DetectionSettings(**settings), slot + 1)
        self.frames, self.findings, self.changes, self.wake_ns = 0, [], [], None

    def feed(self, light):
        for block in np.array_split(light, len(light) // 256 + 1):
            numbers = self.frames + np.arange(len(block))
            self.frames += len(block)
            times = (numbers * 1e9 / self._rate_hz).astype(np.int64)
            slots = np.full(len(block), self._slot)
            self.detector.process(slots, block.astype(np.float32), times, numbers, self._note)
        return self.findings[-1] if self.findings else None

    def _note(self, finding):
        before = self.findings[-1].present if self.findings else False
        for gas in sorted(named(self.model, (finding.present != before) & ~self.model.in_air)):
            present = bool(finding.present[self.model.gases.index(gas)])
            self.changes.append((finding.sequence, gas, present))
        self.findings.append(finding)
        return self.wake_ns if self.wake_ns and self.wake_ns > finding.time_ns else None
