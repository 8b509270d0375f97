"""The bounded buffer between the sources and the detector, shared fairly between sensors."""

import mmap
from dataclasses import dataclass

import numpy as np

from streamdet.arrays import Bools, Floats, Ints

# So much memory is kept beyond the frames that wait, and up to as much again is let pass.
_SPARE_BYTES = 2 << 20


@dataclass(frozen=True, slots=True)
class Batch:
    """Frames of any sensors, each sensor's in order. Every array has a row per frame."""

    slots: Ints
    sequence: Ints
    # The sensor's steady time, which never goes back.
    time_ns: Ints
    # On the daemon's monotonic clock.
    arrival_ns: Ints
    # As sent. The pixels here are always float32, with uint16 divided by its full scale.
    pixel_type: Ints
    pixels: Floats

    def __len__(self) -> int:
        return len(self.slots)


class Ring:
    """A fixed pool of frame cells and the order in which they were filled.

    When it is full, the sensors with the most frames waiting lose their oldest. When more is
    waiting than a batch may hold, the sensors take turns. A flood thus costs only its sender.
    """

    def __init__(self, capacity: int, pixels: int) -> None:
        # The owner may lower this while the ring is empty, and raise it again at any time.
        self.capacity = capacity
        # The lowest free cell is always filled first, so pages that no backlog ever needed
        # are never touched and never become resident.
        self._pool = _private_memory(capacity * pixels * 4)
        self._pixels = np.frombuffer(self._pool, np.float32).reshape(capacity, pixels)
        self._touched = 0
        self._fields = np.empty((5, capacity), np.int64)
        self._free = np.ones(capacity, bool)
        self._lossless = np.zeros(capacity, bool)
        self._cells = np.arange(capacity)
        # While frames fill the first cells in arrival order, as they do whenever the detector
        # keeps up, there is no queue to maintain and a batch is a view.
        self._queue: Ints | None = None
        self._count = 0
        # How many of the waiting frames may not be dropped.
        self.lossless = 0

    def __len__(self) -> int:
        return self._count

    def put(self, frames: Batch, *, lossless: bool = False) -> Ints | None:
        """Copy `frames` in, and return the slot of each frame dropped to make room, if any.

        The caller keeps the number of `lossless` frames within the capacity.
        """
        fields = (
            frames.slots,
            frames.sequence,
            frames.time_ns,
            frames.arrival_ns,
            frames.pixel_type,
        )
        total = self._count + len(frames)
        self.lossless += lossless * len(frames)
        if self._queue is None and total <= self.capacity:
            span = slice(self._count, total)
            self._pixels[span] = frames.pixels
            self._fields[:, span] = fields
            self._lossless[span] = lossless
            self._count, self._touched = total, max(total, self._touched)
            return None

        queue, dropped = self._unpack(), None
        pixels, columns = frames.pixels, np.array(fields, np.int64)
        if total > self.capacity:
            slots = np.concatenate((self._fields[0, queue], frames.slots))
            newer = _rank(slots[::-1])[::-1]
            spared = np.concatenate((self._lossless[queue], np.full(len(frames), lossless)))
            # Choosing costs a pass over the ring, so make room for the next few arrivals too.
            excess = total - self.capacity + self.capacity // 32
            excess = min(excess, total - int(np.count_nonzero(spared)))
            lost = _lowest(np.where(spared, 1, -newer), excess)
            dropped = slots[lost]
            old, new = lost[: len(queue)], lost[len(queue) :]
            self._free[queue[old]] = True
            queue = queue[~old]
            if new.any():
                pixels, columns = pixels[~new], columns[:, ~new]
        cells = np.flatnonzero(self._free[: self.capacity])[: len(pixels)]
        self._pixels[cells] = pixels
        self._fields[:, cells] = columns
        self._free[cells] = False
        self._lossless[cells] = lossless
        self._queue = np.concatenate((queue, cells))
        self._count = len(self._queue)
        self._touched = max(self._count, self._touched)
        return dropped

    def take(self, limit: int, among: Bools | None = None) -> Batch:
        """Remove up to `limit` frames, of all slots or of those marked in `among`.

        The batch is valid until the next `put` or `shrink`.
        """
        cells: Ints | slice
        if self._queue is None and self._count <= limit and among is None:
            cells = slice(self._count)
            self._count = 0
        else:
            queue = self._unpack()
            wanted = queue if among is None else queue[among[self._fields[0, queue]]]
            cells = self._choose(wanted, limit)
            self._free[cells] = True
            self._count -= len(cells)
            self._queue = queue[~self._free[queue]] if self._count else None
            if len(cells) and (np.diff(cells) == 1).all():
                cells = slice(int(cells[0]), int(cells[-1]) + 1)
        if self.lossless:
            self.lossless -= int(np.count_nonzero(self._lossless[cells]))
        slots, sequence, time_ns, arrival_ns, pixel_type = self._fields[:, cells]
        return Batch(
            slots, sequence.astype(np.uint32), time_ns, arrival_ns, pixel_type, self._pixels[cells]
        )

    def shrink(self) -> None:
        """Give back the memory of a backlog that has passed, where the system allows that."""
        size = self._pixels[0].nbytes
        kept = self._count + _SPARE_BYTES // size
        if (self._touched - kept) * size < _SPARE_BYTES or not hasattr(mmap, "MADV_DONTNEED"):
            return
        if self._queue is not None:
            beyond = np.flatnonzero(self._queue >= kept)
            old, new = self._queue[beyond], np.flatnonzero(self._free[:kept])[: len(beyond)]
            self._pixels[new], self._fields[:, new] = self._pixels[old], self._fields[:, old]
            self._lossless[new], self._queue[beyond] = self._lossless[old], new
            self._free[old], self._free[new] = True, False
        self._pool.madvise(mmap.MADV_DONTNEED, -(-kept * size // mmap.PAGESIZE) * mmap.PAGESIZE)
        self._touched = kept

    def _choose(self, queue: Ints, limit: int) -> Ints:
        """The cells whose turn it is."""
        head, slots = queue[:limit], self._fields[0]
        sensors = len(set(slots[head].tolist()))
        # The oldest frames are the fair choice if no two share a sensor, or all that wait do.
        if sensors == len(head) or (sensors == 1 and (slots[queue] == slots[head[0]]).all()):
            return head
        return queue[_lowest(_rank(slots[queue]), len(head))]

    def _unpack(self) -> Ints:
        if self._queue is None:
            self._queue = self._cells[: self._count]
            self._free[: self._count] = False
        return self._queue


def _private_memory(size: int) -> mmap.mmap:
    try:
        return mmap.mmap(-1, size, access=mmap.ACCESS_COPY)
    except OSError as error:
        raise MemoryError from error


def _rank(slots: Ints) -> Ints:
    """For each frame, how many frames of the same slot come before it."""
    # Sensor ids, and so slots, fit 16 bits, for which NumPy's stable sort is a radix sort.
    order = np.argsort(slots.astype(np.uint16), kind="stable")
    counts = np.bincount(slots)
    rank = np.empty(len(slots), np.intp)
    rank[order] = np.arange(len(slots)) - np.repeat(np.cumsum(counts) - counts, counts)
    return rank


def _lowest(keys: Ints, count: int) -> Bools:
    """A mask of the `count` lowest keys; among equals, the earliest."""
    edge = np.partition(keys, count - 1)[count - 1]
    mask: Bools = keys < edge
    mask[np.flatnonzero(keys == edge)[: count - np.count_nonzero(mask)]] = True
    return mask
