"""Page's CUSUM, for several sizes of step, every gas and every sensor at once.

Each test adds up the log-likelihood that a gas has left a band of expected values, and restarts
whenever the sum falls to zero.
"""

import numpy as np

from streamdet.arrays import Bools, Floats, Ints, with_rows
from streamdet.detection.budget import STEPS
from streamdet.detection.segments import Segments

# Enough to fire at once; bounded so that one sensor's sums cannot spill into the next one's.
_MOST_SIGMAS = 50.0
_SEGMENT_GAP = 1e7


class Cusums:
    def __init__(self, gases: int) -> None:
        self._gases = gases
        tests = len(STEPS) * gases
        self._sums = np.zeros((0, tests))
        self._ages = np.zeros((0, tests), np.int64)
        self._limits = np.zeros((0, tests))
        # The top and the bottom of the band.
        self._band = np.zeros((0, 2, gases))
        sides = np.stack([STEPS * (STEPS > 0), STEPS * (STEPS < 0)])
        self._to_tests = np.vstack(
            [np.kron(sides, np.eye(gases)), np.repeat(-(STEPS**2) / 2, gases)]
        )

    def reserve(self, count: int) -> None:
        self._sums, self._ages = with_rows(self._sums, count), with_rows(self._ages, count)
        self._limits = with_rows(self._limits, count, np.inf)
        self._band = with_rows(self._band, count)

    def expect(self, slot: int, low: Floats, high: Floats, limits: Floats) -> None:
        """Watch for each gas leaving this band. An infinite edge is not watched."""
        self._band[slot] = high, low
        self._limits[slot] = np.repeat(limits, self._gases)

    def tops(self, slots: Ints | int) -> Floats:
        return np.asarray(self._band[slots, 0])

    def stop(self, slot: int) -> None:
        self._band[slot, 0], self._band[slot, 1] = np.inf, -np.inf
        self.reset(slot)

    def reset(self, slot: int, gases: Bools | slice = slice(None)) -> None:
        self._sums[slot].reshape(-1, self._gases)[:, gases] = 0
        self._ages[slot].reshape(-1, self._gases)[:, gases] = 0

    def scan(self, segments: Segments, values: Floats, sigma: Floats) -> tuple[Floats, Bools]:
        """The sums after each row, and the rows where one fires. Changes nothing."""
        sigmas = values[:, None] - self._band[segments.each]
        sigmas /= sigma[:, None]
        np.minimum(np.maximum(sigmas, -_MOST_SIGMAS, out=sigmas), _MOST_SIGMAS, out=sigmas)
        # A last column of ones carries each test's penalty, so that one product makes the steps.
        terms = np.ones((len(sigmas), len(self._to_tests)))
        terms[:, :-1] = sigmas.reshape(len(sigmas), -1)
        if segments.all_apart:
            sums = terms @ self._to_tests + self._sums[segments.each]
            np.maximum(sums, 0, out=sums)
        else:
            # The recursion s = max(s + step, 0) is a running total less its lowest value so far.
            # Each sensor's total starts far below the last one's, which restarts that minimum.
            sums = np.cumsum(terms, axis=0, out=terms) @ self._to_tests
            start = self._sums[segments.slots]
            floor: Floats | float = 0.0
            if not segments.single:
                floors = -_SEGMENT_GAP * np.arange(len(segments.starts))[:, None]
                before = sums[segments.starts - 1]
                before[0] = 0
                start += floors - before
                floor = segments.spread(floors)
            sums += segments.spread(start)
            lowest = np.minimum(sums, floor)
            sums -= np.minimum.accumulate(lowest, axis=0, out=lowest)
        return sums, (sums > self._limits[segments.each]).any(axis=1)

    def add(self, slots: Ints | int, sums: Floats) -> None:
        """Keep what `scan` found for one more frame of each of these sensors."""
        self._sums[slots], self._ages[slots] = sums, (self._ages[slots] + 1) * (sums > 0)

    def add_run(self, slot: int, sums: Floats) -> None:
        """The same, for several frames of one sensor."""
        if len(sums) == 1:
            self.add(slot, sums[0])
            return
        restarts = (sums == 0)[::-1]
        since = restarts.argmax(axis=0)
        unbroken = (since == 0) & ~restarts[0]
        self._sums[slot] = sums[-1]
        self._ages[slot] = since + (self._ages[slot] + len(sums)) * unbroken

    def fired(self, slot: int) -> Ints:
        """For each gas, the frames since its change began, or zero if none of its tests fired."""
        shape = (len(STEPS), self._gases)
        firing = (self._sums[slot] > self._limits[slot]).reshape(shape)
        if not firing.any():
            return np.zeros(self._gases, np.int64)
        ages = np.maximum(self._ages[slot].reshape(shape), 1)
        means = self._sums[slot].reshape(shape) / (STEPS[:, None] * ages) + STEPS[:, None] / 2
        # Of the tests that fired, the one whose stretch of frames stands out most.
        best = (firing * ages * means**2).argmax(axis=0)
        return np.asarray(ages[best, np.arange(self._gases)] * firing.any(axis=0))
