"""Turns the bytes of many messages into frame records, checking them all at once."""

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np
from numpy.typing import NDArray
from zlib_ng.zlib_ng import crc32

from streamdet.frames import MAGIC, PIXEL_TYPES, encode_frames, frame_dtype
from streamdet.sources.sdf import SdfDecoder

Records = NDArray[np.void]


class Unpacker:
    """For a model of `pixels` pixels. What it skips is counted in `decoder.damage`."""

    def __init__(self, pixels: int) -> None:
        self.decoder = SdfDecoder(pixels)
        self._types = [frame_dtype(pixels, kind) for kind in range(len(PIXEL_TYPES))]
        self._samples = [encode_frames(np.zeros(pixels, dtype)) for dtype in PIXEL_TYPES]
        # Of each frame, the header bytes that never vary: magic, type and flags, and pixel count.
        layout: Any = {"names": ["start", "count"], "formats": ["V6", "V4"], "offsets": [0, 8]}
        self._fixed = [np.dtype(layout | {"itemsize": len(sample)}) for sample in self._samples]
        self._run_crcs = [[0] for _ in PIXEL_TYPES]
        self._frame_bytes = self._types[0].itemsize

    def messages(self, data: memoryview, ends: Sequence[int]) -> Records:
        """The good frames of the messages that lie back to back in `data`, ending at `ends`.

        Where all is well the result is a view of `data`.
        """
        if (records := self._view(data, ends)) is not None:
            return records
        frames = []
        for start, end in pairwise((0, *ends)):
            frames += self.decoder.feed(data[start:end])
            self.decoder.finish()
        return self.frames(frames)

    def stream(self, data: bytes) -> Records:
        """The good frames that these next bytes of a stream complete."""
        decoder, size = self.decoder, self._frame_bytes
        # A pipe's reads end anywhere. The whole frames before that point are still checked at once.
        end = (decoder.pending_bytes + len(data)) // size * size - decoder.pending_bytes
        records = None
        if decoder.pending_bytes >= 0 and end > 0:
            head = memoryview(data)[:end]
            whole = memoryview(decoder.pending + head) if decoder.pending else head
            records = self._view(whole, [len(whole)])
        if records is None:
            records = self.frames(decoder.feed(data))
        else:
            decoder.pending = b""
            if more := decoder.feed(data[end:]):
                records = self.frames([record.tobytes() for record in records] + more)
        self._frame_bytes = records.itemsize if len(records) else self._frame_bytes
        return records

    def aligned(self, size: int) -> int:
        """About `size` bytes, such that the next read ends with a frame, which is quickest."""
        frames = max(size // self._frame_bytes, 2)
        return frames * self._frame_bytes - max(self.decoder.pending_bytes, 0) % self._frame_bytes

    def frames(self, frames: Sequence[bytes]) -> Records:
        """Frames that a decoder has checked. Mixed types share the float32 layout, unscaled."""
        kinds = [frame[len(MAGIC)] for frame in frames]
        if len(set(kinds)) == 1:
            return np.frombuffer(b"".join(frames), self._types[kinds[0]])
        records: NDArray[Any] = np.empty(len(frames), self._types[0])
        for kind, dtype in enumerate(self._types):
            rows = [row for row, found in enumerate(kinds) if found == kind]
            records[rows] = np.frombuffer(b"".join(frames[row] for row in rows), dtype)
        return records

    def _view(self, data: memoryview, ends: Sequence[int]) -> Records | None:
        kind = data[len(MAGIC)] if len(data) > len(MAGIC) else len(PIXEL_TYPES)
        if kind < len(PIXEL_TYPES) and self._all_good(data, ends, kind):
            return np.frombuffer(data, self._types[kind])
        return None

    def _all_good(self, data: memoryview, ends: Sequence[int], kind: int) -> bool:
        sample, crcs = self._samples[kind], self._run_crcs[kind]
        size = len(sample)
        count = len(data) // size
        if any(end % size for end in ends):
            return False
        fixed = np.frombuffer(data, self._fixed[kind])
        if (fixed["start"].tobytes(), fixed["count"].tobytes()) != (
            sample[:6] * count,
            sample[8:12] * count,
        ):
            return False
        # Every intact frame has the same CRC when its own is included, so a run of intact frames
        # has a CRC that depends only on their size and number. One call checks them all.
        while len(crcs) <= count:
            crcs.append(crc32(sample, crcs[-1]))
        return crc32(data) == crcs[count]
