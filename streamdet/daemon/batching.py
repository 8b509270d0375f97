"""Decides which of the waiting frames make the next batch, and how many."""

import numpy as np

from streamdet.daemon.ring import Batch, Ring

# Most frames cost microseconds, but one whose spectrum jumps can cost milliseconds. Batches are
# sized from the last one's cost so that they take about this long. Nobody waits on a replay.
_BATCH_S, _REPLAY_BATCH_S = 0.01, 0.05
_SMALLEST_BATCH = 8
# So many batches' worth of waiting frames are a backlog.
_BACKLOG_BATCHES = 4
# An urgent sensor's turn takes at most so many of its frames. With more, it has another.
_URGENT_FRAMES = 32


class Batcher:
    """Urgent sensors go ahead of a backlog, one at a time.

    They and the rest get about equal time, so that neither can starve the other. The one that has
    waited longest and the newest take turns, so that a new leak does not wait out a widespread one.
    """

    def __init__(self, ring: Ring, largest: int, max_sensors: int) -> None:
        self._ring, self._largest = ring, largest
        self._limit = min(_SMALLEST_BATCH, largest)
        self._slots = np.arange(max_sensors)
        # An ordered set.
        self._urgent: dict[int, None] = {}
        self._newest_next = False
        # Whether the last batch was an urgent one, and the time of all such since another kind.
        self._was_urgent, self._urgent_s = False, 0.0

    @property
    def has_backlog(self) -> bool:
        return len(self._ring) > _BACKLOG_BATCHES * self._limit

    def hasten(self, slots: list[int]) -> None:
        """Give these sensors an urgent turn."""
        self._urgent.update(dict.fromkeys(slots))

    def take(self) -> Batch:
        """From a ring that is not empty."""
        ring, urgent = self._ring, self._urgent
        self._was_urgent = False
        if urgent and self._urgent_s >= _BATCH_S:
            others = np.ones(len(self._slots), bool)
            others[list(urgent)] = False
            if batch := ring.take(self._limit, others):
                return batch
        while urgent:
            del urgent[slot := next(reversed(urgent) if self._newest_next else iter(urgent))]
            self._newest_next = not self._newest_next
            most = min(_URGENT_FRAMES, self._largest)
            if batch := ring.take(most, self._slots == slot):
                if len(batch) == most:
                    urgent[slot] = None
                self._was_urgent = True
                return batch
        return ring.take(self._limit)

    def took(self, frames: int, seconds: float, *, replaying: bool) -> None:
        """The last batch has been processed."""
        if self._was_urgent:
            self._urgent_s += seconds
            return
        self._urgent_s, wanted_s = 0.0, _REPLAY_BATCH_S if replaying else _BATCH_S
        if seconds > wanted_s or frames == self._limit:
            fitting = max(int(frames * wanted_s / max(seconds, 1e-6)), _SMALLEST_BATCH)
            self._limit = min(fitting, 2 * self._limit, self._largest)
