"""Admits checked frames to the ring, and accounts for each one that is turned away."""

import logging
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from streamdet.arrays import Bools, Ints
from streamdet.daemon.ring import Batch, Ring
from streamdet.daemon.sequencing import DUPLICATE, SECOND_NS, Sequencers
from streamdet.daemon.timing import Pace
from streamdet.frames import FULL_SCALE, usable
from streamdet.outputs.metrics import Counts
from streamdet.sources.protocol import Damage
from streamdet.sources.unpack import Records

log = logging.getLogger(__name__)

_FULL_SCALE = np.array(FULL_SCALE, np.float32)
# A serial line is usually joined mid-frame, and a board prints as it boots. Neither is a loss.
_SETTLE_NS = SECOND_NS
# Another source may take over a sensor id that has been unused for this long, and three paces.
_HANDOVER_S = 1.0


@dataclass(eq=False, slots=True)
class Origin:
    """One source, as the intake knows it."""

    label: str
    # Not 0 for a recording: the interval given to frames without a time.
    tick_ns: int = 0
    lossless: bool = False
    reads_files: bool = False
    # When its first usable frame came, on the monotonic clock.
    heard_ns: int = 0
    # Whether it has sent something unusable since the last audit.
    damaged: bool = False
    # Its own number, unless it has proved to be a second path from the same sender as another.
    sender: int = -2
    # A frame that it sent under another source's sensor id: arrival, slot, sequence and CRC.
    refused: tuple[int, int, int, int] | None = None

    @property
    def live(self) -> bool:
        return not self.tick_ns


class Intake:
    """Gives each sensor a slot, in order of first appearance, and each frame a steady time.

    A sensor id belongs to one source at a time. Frames from two instruments must never be mixed,
    because either would then hide the gas and the silence of the other.
    """

    def __init__(
        self,
        ring: Ring,
        counts: Counts,
        *,
        max_sensors: int,
        epoch_ns: Callable[[], int],
        on_sensor: Callable[[int, int], object],
        on_heard: Callable[[str], object],
        on_awaited: Callable[[str], object],
        on_queued: Callable[[Batch], object] = lambda batch: None,
    ) -> None:
        """`epoch_ns` gives the Unix time at which the monotonic clock read zero.

        `on_awaited` and `on_heard` are told the label of a source that owes frames, and sends one.
        `on_queued` is shown the frames that have just gone into the ring.
        """
        self.ring, self.counts, self.epoch_ns = ring, counts, epoch_ns
        self.await_source = on_awaited
        self._on_sensor, self._on_heard, self._on_queued = on_sensor, on_heard, on_queued
        # By sensor id.
        self._slot_of = np.full(1 << 16, -1, np.int32)
        self._sender_of = np.full(1 << 16, -1, np.int32)
        self._senders = 0
        # By slot. `last_seen_s` is the monotonic time of the latest usable frame.
        self.sensor_ids: list[int] = []
        self.origins: list[Origin] = []
        self.last_seen_s = np.full(max_sensors, -np.inf)
        self.sequencers, self.pace = Sequencers(max_sensors), Pace(max_sensors)
        self._tallies = np.zeros((max_sensors, 3), np.int64)
        self._spoiled = np.zeros(max_sensors, bool)
        self._overflowed = np.zeros(max_sensors, bool)
        self._contested = np.zeros(max_sensors, bool)
        self._refused = False

    def slot(self, sensor_id: int) -> int | None:
        slot = int(self._slot_of[sensor_id])
        return None if slot < 0 else slot

    def expect(self, sensor_id: int, origin: Origin, now_ns: int) -> None:
        """Give a sensor its slot before its first frame, and time its silence from now."""
        if self._enrol([sensor_id], origin, now_ns):
            self.last_seen_s[self._slot_of[sensor_id]] = now_ns / 1e9

    def clock_offset_ns(self, slot: int, time_ns: int) -> int:
        """What turns a steady time into the date: by the sensor's clock, or else by ours."""
        sequencer = self.sequencers[slot]
        if self.origins[slot].live and (offset_ns := sequencer.arrival_offset_ns()) is not None:
            return self.epoch_ns() + offset_ns
        return sequencer.offset_ns(time_ns)

    def admit(self, records: Records, origin: Origin, arrival_ns: int) -> None:
        """Take frames that passed their CRC. `records` is not kept."""
        self.counts.received += len(records)
        sensors = records["sensor"]
        if np.count_nonzero(self._sender_of[sensors] != origin.sender):
            taken = self._claim(records, origin, arrival_ns)
            if not taken.all():
                records, sensors = records[taken], sensors[taken]
        if not len(records):
            return

        slots: Ints = self._slot_of[sensors].astype(np.intp)
        sequence, pixels, kinds = records["sequence"], records["pixels"], records["pixel_type"]
        time_ns = self.sequencers.admit(
            slots, sequence, records["time_ns"], records["crc"], arrival_ns, origin.tick_ns
        )
        if np.count_nonzero(kinds):
            with np.errstate(all="ignore"):
                pixels = pixels / _FULL_SCALE[kinds, None]
        finite = usable(pixels, records["flags"])
        fresh = time_ns != DUPLICATE
        good = fresh & finite
        if np.count_nonzero(good) < len(good):
            self.counts.dropped["duplicate"] += int((~fresh).sum())
            if spoiled := int((fresh & ~finite).sum()):
                self.counts.dropped["not_finite"] += spoiled
                self._spoiled[slots[~finite]] = True
                log.warning("%s: skipped frames with NaN, infinite or absurd pixels", origin.label)
            if not good.any():
                return
            slots, sequence, time_ns = slots[good], sequence[good], time_ns[good]
            kinds, pixels = kinds[good], pixels[good]

        if not origin.heard_ns:
            origin.heard_ns = arrival_ns
            self._on_heard(origin.label)
        self.last_seen_s[slots] = arrival_ns / 1e9
        batch = Batch(slots, sequence, time_ns, np.full(len(slots), arrival_ns), kinds, pixels)
        dropped = self.ring.put(batch, lossless=origin.lossless)
        if dropped is not None:
            self.counts.dropped["overflow"] += len(dropped)
            self._overflowed[dropped] = True
        self._on_queued(batch)

    def damage(self, damage: Damage, origin: Origin, now_ns: int) -> None:
        """Count what a decoder could not use."""
        self.counts.decode_errors += damage.errors
        for reason, count in damage.rejected.items():
            self.counts.received += count
            self.counts.dropped[reason] += count
        if not origin.reads_files:
            origin.damaged |= 0 < origin.heard_ns < now_ns - _SETTLE_NS

    def audit(self) -> dict[str, list[int]]:
        """Bring the counts up to date, and return by status reason the slots newly affected."""
        count, counts, tallies = len(self.sensor_ids), self.counts, self.sequencers.tallies()
        missed, restarted, stepped = (tallies > self._tallies[:count]).T
        self._tallies[:count] = tallies
        counts.missed, counts.restarts, counts.clock_steps = map(int, tallies.sum(axis=0))
        damaged = np.array([origin.damaged for origin in self.origins], bool)
        for origin in set(self.origins):
            origin.damaged = False
        overflowed = self._overflowed[:count]
        for affected, message in (
            (overflowed, "overloaded: dropping the oldest frames of sensor %s"),
            (missed, "frames of sensor %s were lost on the way here"),
            (restarted, "sensor %s restarted its sequence (or two senders use its id)"),
            (self._contested[:count], "two sources send sensor %s; only the first is watched"),
            (stepped, "the clock of sensor %s jumped; alarm timing ignores the jump"),
        ):
            if ids := [self.sensor_ids[slot] for slot in np.flatnonzero(affected)]:
                log.warning(message, f"{ids[0]} and {len(ids) - 1} more" if ids[1:] else ids[0])
        masks = {
            "frames_lost": missed | damaged | overflowed | self._spoiled[:count],
            "overload": overflowed,
            "id_conflict": self._contested[:count],
            "clock_jump": stepped,
            "sensor_limit": np.full(count, self._refused),
        }
        found = {reason: np.flatnonzero(mask).tolist() for reason, mask in masks.items()}
        self._spoiled[:] = self._overflowed[:] = self._contested[:] = self._refused = False
        return found

    def _claim(self, records: Records, origin: Origin, arrival_ns: int) -> Bools:
        """Which frames to take, given that some have a sensor id that is not yet this source's."""
        sensors = records["sensor"]
        newcomers = list(dict.fromkeys(sensors[self._slot_of[sensors] < 0].tolist()))
        self._enrol(newcomers, origin, arrival_ns)
        taken: Bools = self._slot_of[sensors] >= 0
        self.counts.dropped["sensor_limit"] += int((~taken).sum())
        if not origin.live:
            return taken
        foreign = np.flatnonzero(taken & (self._sender_of[sensors] != origin.sender))
        for row in foreign[np.unique(sensors[foreign], return_index=True)[1]]:
            self._contest(records[row], origin, arrival_ns)
        refused = taken & (self._sender_of[sensors] != origin.sender)
        self.counts.dropped["id_conflict"] += int(refused.sum())
        taken[refused] = False
        return taken

    def _contest(self, record: np.void, origin: Origin, arrival_ns: int) -> None:
        """Decide about a frame whose sensor id belongs to another source."""
        sensor_id = int(record["sensor"])
        slot = int(self._slot_of[sensor_id])
        owner, frame = self.origins[slot], (slot, int(record["sequence"]), int(record["crc"]))
        # The owner's copy of a frame may come before or after this source's.
        copies = [frame, origin.refused[1:]] if origin.refused else [frame]
        same = [at for at, sequence, crc in copies if self.sequencers[at].has_seen(sequence, crc)]
        unused_s = arrival_ns / 1e9 - self.last_seen_s[slot]
        abandoned = unused_s > max(_HANDOVER_S, 3 * self.pace.seconds[slot])
        if slot in same and owner.live:
            self._sender_of[self._sender_of == origin.sender] = owner.sender
            origin.sender, origin.refused = owner.sender, None
        elif not owner.live or (abandoned and not owner.reads_files):
            self._sender_of[sensor_id], self.origins[slot] = origin.sender, origin
            if owner.live:
                log.warning(
                    "sensor %d now comes from %s, not %s", sensor_id, origin.label, owner.label
                )
                if owner not in self.origins:
                    owner.heard_ns = 0
                    self.await_source(owner.label)
        elif origin.refused is None or arrival_ns - origin.refused[0] > SECOND_NS:
            self._contested[slot] |= origin.refused is not None
            origin.refused = arrival_ns, *frame

    def _enrol(self, newcomers: list[int], origin: Origin, arrival_ns: int) -> bool:
        """Give each a slot. Returns whether there was room for all."""
        if origin.sender < 0:
            origin.sender, self._senders = self._senders, self._senders + 1
        limit = len(self.last_seen_s)
        room = limit - len(self.sensor_ids)
        for sensor_id in newcomers[:room]:
            slot = self._slot_of[sensor_id] = len(self.sensor_ids)
            self._sender_of[sensor_id] = origin.sender
            self.sensor_ids.append(sensor_id)
            self.origins.append(origin)
            self.sequencers.add(self.epoch_ns() + arrival_ns, uneven=origin.reads_files)
            self.pace.add(slot, origin.reads_files)
            self._on_sensor(slot, sensor_id)
        if newcomers[room:]:
            self._refused = True
            log.warning(
                "sensor %d is NOT watched: there are already %d; raise [limits] max_sensors",
                newcomers[room],
                limit,
            )
        return not newcomers[room:]
