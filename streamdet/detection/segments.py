"""A batch sorted by sensor, seen as one run of rows for each sensor."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from streamdet.arrays import Bools, Ints


class Segments:
    def __init__(self, slots: Ints) -> None:
        self.rows = np.arange(len(slots))
        self.single = bool(slots[0] == slots[-1])
        if self.single:
            self.starts = self.rows[:1]
            self.lengths = self.starts + len(slots)
        else:
            edges = np.flatnonzero(slots[1:] != slots[:-1]) + 1
            self.starts = np.concatenate([[0], edges])
            self.lengths = np.concatenate([edges, [len(slots)]]) - self.starts
        self.slots = slots[self.starts]
        self.all_apart = len(self.starts) == len(slots)
        # Picks each row's entry from a table of sensors; one entry broadcasts.
        self.each: Any = slice(int(slots[0]), int(slots[0]) + 1) if self.single else slots

    def spread(self, values: NDArray[Any]) -> NDArray[Any]:
        """From a value for each segment to one for each row."""
        return values if self.single or self.all_apart else np.repeat(values, self.lengths, axis=0)

    @property
    def positions(self) -> Ints:
        """Each row's place within its segment."""
        return np.asarray(self.rows - self.spread(self.starts))

    def any(self, flags: Bools) -> Bools:
        """Which segments have a flagged row."""
        return flags if self.all_apart else np.logical_or.reduceat(flags, self.starts)
