"""Each sensor's recent frames, kept as sums so that the mean since any recent moment is at hand.

A frame is held as its departure from the sensor's expected spectrum. The running sum is saved after
every frame into one of twenty places, chosen as backup tapes are rotated, so that the saved sums
are about as far apart as they are old.
"""

import numpy as np

from streamdet.arrays import Floats, Ints, with_rows

_LEVELS = 10
_CYCLE = 1 << _LEVELS
# One more place holds the sum at the start of the window: the frames since the air last changed.
_START = 2 * _LEVELS


def _place(count: int) -> int:
    """Two places take turns at each level, which is how often two divides the count."""
    level = min((count & -count).bit_length() - 1, _LEVELS - 1)
    return 2 * level + (count >> min(level + 1, _LEVELS - 1) & 1)


_PLACES = np.array([_place(count or _CYCLE) for count in range(_CYCLE)])


class History:
    def __init__(self, pixels: int) -> None:
        # [sensor]: how many frames there have been; and [sensor, pixel] the expected spectrum.
        self.count: Ints = np.zeros(0, np.int64)
        self.expected: Floats = np.zeros((0, pixels), np.float32)
        self._sums: Floats = np.zeros((0, _START + 1, pixels), np.float32)
        self._counts: Ints = np.zeros((0, _START + 1), np.int64)

    def reserve(self, count: int) -> None:
        for name in ("count", "expected", "_sums", "_counts"):
            setattr(self, name, with_rows(getattr(self, name), count))

    def add(self, slots: Ints, departure: Floats) -> None:
        """Take one frame of each of these sensors."""
        counts = self.count[slots] + 1
        total = self._sums[slots, _PLACES[(counts - 1) % _CYCLE]]
        total += departure
        places = _PLACES[counts % _CYCLE]
        self._sums[slots, places], self._counts[slots, places] = total, counts
        self.count[slots] = counts

    def add_run(self, slot: int, rows: Floats) -> None:
        """Take several frames of one sensor."""
        count = int(self.count[slot])
        self.count[slot] = count + len(rows)
        if len(rows) == 1:
            sums, place = self._sums[slot], _PLACES[(count + 1) % _CYCLE]
            np.add(sums[_PLACES[count % _CYCLE]], rows[0], out=sums[place])
            self._counts[slot, place] = count + 1
            return
        last = np.zeros(_START, np.int64)
        numbers = np.arange(1, len(rows) + 1)
        last[_PLACES[(count + numbers) % _CYCLE]] = numbers
        places = np.flatnonzero(last)
        sums = (numbers <= last[places, None]).astype(np.float32) @ rows
        sums += self._sums[slot, _PLACES[count % _CYCLE]]
        self._sums[slot, places], self._counts[slot, places] = sums, count + last[places]

    def window(self, slot: int) -> int:
        """The number of frames since the air last changed."""
        return int(self.count[slot] - self._counts[slot, _START])

    def mean(self, slot: int, frames: int | None = None) -> Floats:
        """Of the window, or of about so many of its last frames."""
        place = _START if frames is None else self._nearest(slot, frames)
        since = self._total(slot) - self._sums[slot, place]
        length = int(self.count[slot] - self._counts[slot, place])
        return np.asarray(self.expected[slot] + since / length)

    def shorten(self, slot: int, frames: int) -> None:
        """Cut the window down to about this many frames."""
        place = self._nearest(slot, frames)
        self._sums[slot, _START] = self._sums[slot, place]
        self._counts[slot, _START] = self._counts[slot, place]

    def restart(self, slot: int, frame: Floats) -> None:
        """Make the latest frame the whole window, whatever was added for it."""
        count = self.count[slot]
        self.expected[slot] = frame
        self._sums[slot, [_PLACES[count % _CYCLE], _START]] = 0
        self._counts[slot] = -1
        self._counts[slot, [_PLACES[count % _CYCLE], _START]] = count, count - 1

    def expect(self, slot: int, spectrum: Floats) -> None:
        """Measure departures from this spectrum from now on, keeping every mean as it is."""
        live = np.flatnonzero(self._counts[slot] >= self._counts[slot, _START])
        ages = (self.count[slot] - self._counts[slot, live]).astype(np.float32)
        sums = self._sums[slot, live] - self._total(slot)
        self._sums[slot, live] = sums + ages[:, None] * (spectrum - self.expected[slot])
        self.expected[slot] = spectrum

    def _total(self, slot: int) -> Floats:
        return np.asarray(self._sums[slot, _PLACES[self.count[slot] % _CYCLE]])

    def _nearest(self, slot: int, frames: int) -> int:
        """The place from which a step that began `frames` ago would stand out most."""
        count = int(self.count[slot])
        if frames <= 4 and self._counts[slot, _START] <= count - frames:
            place = int(_PLACES[(count - frames) % _CYCLE])
            if self._counts[slot, place] == count - frames:
                return place
        lengths = count - self._counts[slot]
        within = (lengths > 0) & (lengths <= lengths[_START])
        return int((within * np.minimum(lengths, frames) ** 2 / np.maximum(lengths, 1)).argmax())
