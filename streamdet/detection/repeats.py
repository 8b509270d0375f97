"""Finds frames that are not new. Noise never repeats, so a detector whose frames do has stopped."""

import numpy as np

from streamdet.arrays import Bools, Floats, Ints, with_rows
from streamdet.detection.segments import Segments

# A frame is compared with this many before it, and this many repeats in a row are a frozen sensor.
_LAGS, _FROZEN_REPEATS = 8, 9
# Two samples of this many pixels are compared apart, so that one live pixel cannot spoil both.
_SAMPLE = 16


class Repeats:
    def __init__(self, pixels: int) -> None:
        count = min(_SAMPLE, pixels // 2)
        self._sample = np.linspace(0, pixels - 1, 2 * count).astype(np.intp).reshape(count, 2)
        odd = np.arange(1, 2 * count, 2, dtype=np.uint32) ** 3 * np.uint32(2_654_435_761)
        self._factors = odd[:, None, None]
        self._recent = np.zeros((0, _LAGS, 2), np.int64)
        self._run = np.zeros(0, np.int64)

    def reserve(self, count: int) -> None:
        self._recent, self._run = with_rows(self._recent, count, -1), with_rows(self._run, count)

    def scan(self, segments: Segments, pixels: Floats, rows: Ints) -> tuple[Bools, Bools]:
        """Which of these rows of `pixels` are repeats, and at which the sensor is frozen."""
        bits = pixels.view(np.uint32).T[self._sample]
        # A float's low bits are often zero, and a product would then lose its high ones.
        bits ^= bits >> 13
        bits *= self._factors
        hashes = bits.sum(axis=0, dtype=np.uint32).T[rows]
        slots = segments.slots
        same = self._before(segments, hashes) == hashes[:, None]
        if not same.any():
            self._run[slots] = 0
            return np.zeros(len(rows), bool), np.zeros(len(rows), bool)
        repeats = same.any(axis=(1, 2))
        starts = segments.spread(segments.starts)
        newest = np.maximum.accumulate(np.where(repeats, -1, segments.rows))
        carried = segments.rows - starts + 1 + segments.spread(self._run[slots])
        run = np.where(newest >= starts, segments.rows - newest, carried)
        self._run[slots] = run[segments.starts + segments.lengths - 1]
        return repeats, run >= _FROZEN_REPEATS

    def _before(self, segments: Segments, hashes: Ints) -> Ints:
        """[row, lag, sample]: the hashes of the frames before each. These become the latest."""
        slots, lags = segments.slots, np.arange(_LAGS)
        recent: Ints = self._recent[slots]
        if segments.all_apart:
            self._recent[slots] = np.concatenate([recent[:, 1:], hashes[:, None]], axis=1)
            return recent
        firsts = segments.starts + _LAGS * np.arange(len(slots))
        places = segments.rows + segments.spread(firsts - segments.starts)
        joined = np.empty((len(hashes) + _LAGS * len(slots), 2), np.int64)
        joined[firsts[:, None] + lags], joined[places + _LAGS] = recent, hashes
        self._recent[slots] = joined[(firsts + segments.lengths)[:, None] + lags]
        return np.asarray(joined[places[:, None] + lags])
