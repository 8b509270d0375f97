"""Finds SDF1 frames in a stream that may be joined late, cut or corrupted."""

import struct
from collections.abc import Mapping

from zlib_ng.zlib_ng import crc32

from streamdet.frames import CRC_RESIDUE, CRC_SIZE, HEADER, MAGIC, MAX_PIXELS, PARTIAL, PIXEL_TYPES
from streamdet.sources.protocol import Decoder

# The start of a header, as far as it fixes the frame's length: pixel type, flags, pixel count.
_SHAPE = struct.Struct("<4xBB2xI")


def _frame_size(pixel_type: int, pixels: int) -> int:
    return HEADER.size + pixels * PIXEL_TYPES[pixel_type].itemsize + CRC_SIZE


class SdfDecoder(Decoder):
    """Returns each intact frame of the model's size as soon as its last byte is fed.

    No length read from the stream is ever waited for. What lies between good frames goes to a
    second buffer, where it is only sorted into noise and intact frames of another kind.
    """

    OPTIONS = ()

    def __init__(self, pixels: int, options: Mapping[str, str] | None = None) -> None:
        super().__init__(pixels, options)
        self._sizes = {(kind, 0, pixels): _frame_size(kind, pixels) for kind in (0, 1)}
        self._sizes[0, PARTIAL, pixels] = _frame_size(0, pixels)
        self._shortest = min(self._sizes.values())
        # Endless noise, as from a wrong baud rate, counts as another error this often.
        self._stretch_limit = 2 * max(self._sizes.values())
        # The start of the next frame.
        self.pending = b""
        self._junk = bytearray()
        self._stretch = 0

    def feed(self, data: bytes | bytearray | memoryview) -> list[bytes]:
        buffer = self.pending + data
        frames = []
        used = search = 0
        while (start := buffer.find(MAGIC, search)) >= 0:
            if start + _SHAPE.size > len(buffer):
                break
            size = self._size_at(buffer, start)
            search = start + 1
            if not size or self._overtaken(buffer, start, size):
                continue
            if start + size > len(buffer):
                break
            frame = buffer[start : start + size]
            if crc32(frame) == CRC_RESIDUE:
                if start > used or self._junk or self._stretch:
                    self._sort(buffer[used:start], closed=True)
                frames.append(frame)
                used = search = start + size
        else:
            start = max(used, len(buffer) - len(MAGIC) + 1)
        if start > used:
            self._sort(buffer[used:start], closed=False)
        self.pending = buffer[start:]
        return frames

    @property
    def pending_bytes(self) -> int:
        """How much of the next frame has been fed. -1 while it is looking for a frame's start."""
        return -1 if self._junk or self._stretch else len(self.pending)

    def finish(self) -> None:
        self._sort(self.pending, closed=True)
        self.pending = b""

    def _size_at(self, buffer: bytes, start: int) -> int:
        return self._sizes.get(_SHAPE.unpack_from(buffer, start), 0)

    def _overtaken(self, buffer: bytes, start: int, size: int) -> bool:
        """Whether a whole short frame has arrived inside the span that a long one claims.

        One flipped bit makes a `uint16` frame claim the length of a `float32` one.
        """
        last = min(start + size, len(buffer)) - self._shortest
        while last > start and (start := buffer.find(MAGIC, start + 1, last + len(MAGIC))) >= 0:
            short = self._size_at(buffer, start) == self._shortest
            if short and crc32(buffer[start : start + self._shortest]) == CRC_RESIDUE:
                return True
        return False

    def _sort(self, data: bytes, closed: bool) -> None:
        """Account for bytes outside good frames. `closed` means that no more can follow them."""
        junk = self._junk
        junk += data
        used = search = 0
        while (start := junk.find(MAGIC, search)) >= 0:
            self._count_noise(start - used)
            self._stretch = 0
            used, search = start, start + 1
            size = self._foreign_size(start)
            if start + size > len(junk):
                if not closed:
                    break
            elif size and crc32(junk[start : start + size]) == CRC_RESIDUE:
                self._reject(start)
                used = search = start + size
        else:
            start = len(junk) if closed else max(used, len(junk) - len(MAGIC) + 1)
            self._count_noise(start - used)
        del junk[:start]
        if closed:
            self._stretch = 0

    def _foreign_size(self, start: int) -> int:
        """The bytes needed to judge a frame of another kind at `start`; 0 if it cannot be one."""
        if start + _SHAPE.size > len(self._junk):
            return _SHAPE.size
        shape = pixel_type, _, pixels = _SHAPE.unpack_from(self._junk, start)
        if shape in self._sizes or pixel_type >= len(PIXEL_TYPES) or pixels > MAX_PIXELS:
            return 0
        return _frame_size(pixel_type, pixels)

    def _reject(self, start: int) -> None:
        _, flags, pixels = _SHAPE.unpack_from(self._junk, start)
        if pixels != self.pixels:
            self.reject_size(pixels)
        else:
            self.damage.rejected["flags"] += 1
            self.damage.detail = f"a frame has flags {flags}; send 0, or upgrade streamdet"

    def _count_noise(self, size: int) -> None:
        before = -(-self._stretch // self._stretch_limit)
        self._stretch += size
        self.damage.errors += -(-self._stretch // self._stretch_limit) - before
        self.damage.skipped_bytes += size
