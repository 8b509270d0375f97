"""Frames in, findings out, for many sensors at once.

Every frame goes through the networks and the CUSUMs as part of one array. Only a frame at which
something happens reaches a sensor's channel, and which frames those are depends on the frames
alone, never on how they were batched.
"""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from streamdet.arrays import Bools, Floats, Ints, with_rows
from streamdet.detection.background import Background, model_background, zero_background
from streamdet.detection.channel import Channel, Frame, Glance, OnFinding, Setup
from streamdet.detection.expectations import Expectations
from streamdet.detection.finding import DetectionSettings, Limit
from streamdet.detection.judgement import Judge
from streamdet.detection.latest import judge_latest, show_latest
from streamdet.detection.plume import Readings
from streamdet.detection.reference import Reference
from streamdet.detection.repeats import Repeats
from streamdet.detection.scan import Scan, scan_frames
from streamdet.detection.schedule import Schedule
from streamdet.detection.segments import Segments
from streamdet.detection.sight import Limits
from streamdet.detection.triage import show_new_gas
from streamdet.model import Model
from streamdet.networks.backends import Backend
from streamdet.networks.chain import Verdict

# Frames that follow an event have to be projected again. So after one, a sensor's frames are taken
# this few at a time, then four times as many, up to what keeps them in the processor's cache.
_FEWEST_FRAMES, _MOST_PIXELS = 32, 256_000
# Runs this long are added up one sensor at a time, and shorter ones all together.
_LONG_RUN = 12


class _Frames(NamedTuple):
    """Frames sorted by sensor."""

    slots: Ints
    time_ns: Ints
    sequence: Ints
    frozen: Bools
    # Where each frame's pixels are; they are too large to be copied with the rest.
    rows: Ints

    def take(self, which: Bools) -> "_Frames":
        return _Frames._make(field[which] for field in self)


class _Run(NamedTuple):
    """One sensor's frames, which begin at the row `start` of a scan."""

    frames: _Frames
    pixels: Floats
    scan: Scan
    events: Bools
    labels: Bools
    readings: list[Readings] | None
    start: int

    def frame(self, row: int) -> Frame:
        frames = self.frames
        pixels = self.pixels[frames.rows[row]]
        return Frame(pixels, int(frames.time_ns[row]), int(frames.sequence[row]))

    def glance(self, row: int, frozen: bool) -> Glance:
        verdict = Verdict._make(part[row] for part in self.scan.verdict)
        return Glance(verdict, bool(self.scan.leapt[row]), frozen)


class Detector:
    """Sensors are slots from 0 to `capacity`. Not thread-safe."""

    def __init__(
        self, model: Model, backend: Backend, settings: DetectionSettings, capacity: int
    ) -> None:
        self._model, self._backend, self._settings = model, backend, settings
        self._judge, self._rows = Judge(model), Expectations(model)
        self._plain = Setup(model_background(model, settings.model_error), Limits(model, {}))
        pixels, gases = model.instrument.pixels, len(model.gases)
        self._repeats, self._channels = Repeats(pixels), dict[int, Channel]()
        self._most_frames = max(_MOST_PIXELS // pixels, 1)
        # By slot: the frames in which the networks labelled each gas.
        self.detections = np.zeros((capacity, gases), np.int64)
        self._judged = np.zeros((capacity, gases), bool)
        self._exists, self._frozen, self._in_plume = np.zeros((3, capacity), bool)
        # By slot: the sensors that have sent frames, and still wait for their first fit.
        self.on_standby = np.zeros(capacity, bool)
        self._stride = np.full(capacity, min(_FEWEST_FRAMES, self._most_frames))
        self._latest: Floats = np.zeros((0, pixels), np.float32)
        self._latest_ns, self._latest_sequence = np.zeros((2, capacity), np.int64)

    def configure(self, settings: DetectionSettings) -> None:
        """Take a new false-alarm budget. A new `model_error` needs a new detector."""
        self._settings = settings
        for channel in self._channels.values():
            channel.schedule.false_alarm_days = settings.false_alarm_days
            channel.fit_soon()

    def background(
        self, reference: Reference, weather: tuple[float | None, float | None] = (None, None)
    ) -> Background:
        """Fit a reference to the model. It is slow, and may be called from any thread."""
        return zero_background(
            self._judge.estimator, reference, self._settings.model_error, weather
        )

    def set_reference(self, slot: int, reference: Reference | Background | None) -> None:
        setup = self._channel(slot).setup
        if isinstance(reference, Reference):
            reference = self.background(reference, (setup.temperature_k, setup.pressure_atm))
        self._start_afresh(slot, setup._replace(background=reference or self._plain.background))

    def state(
        self,
        slot: int,
        temperature_k: float | None = None,
        pressure_atm: float | None = None,
        full_scale: float | None = None,
    ) -> None:
        """Take what is given as true of this sensor, and fit or infer the rest."""
        setup = self._channel(slot).setup
        if setup[2:] != (temperature_k, pressure_atm, full_scale):
            self._start_afresh(slot, Setup(*setup[:2], temperature_k, pressure_atm, full_scale))

    def set_limits(self, slot: int, limits: Mapping[str, Sequence[Limit]]) -> None:
        """The concentrations that the sensor must be able to see, and to report passing."""
        channel, wanted = self._channel(slot), Limits(self._model, limits)
        if wanted.each != channel.setup.limits.each:
            channel.set_limits(wanted)

    def hold(self, slot: int, standing: Mapping[str, float | None]) -> None:
        """Take these gases to be present, at these ppm, until the spectra show otherwise."""
        for gas, ppm in standing.items():
            if gas in self._model.gases:
                held = ppm if ppm and ppm > 0 else math.inf
                self._channel(slot).states.hold(self._model.gases.index(gas), held)

    def process(
        self, slots: Ints, pixels: Floats, time_ns: Ints, sequence: Ints, on_finding: OnFinding
    ) -> None:
        """Take in float32 frames, each sensor's in order.

        `on_finding` may return a time, to ask for that sensor's next finding no later.
        """
        if not len(slots):
            return
        order = np.arange(len(slots))
        if len(slots) > 1 and (slots[1:] < slots[:-1]).any():
            order = np.argsort(slots, kind="stable")
            slots, time_ns, sequence = slots[order], time_ns[order], sequence[order]
        segments = Segments(slots)
        if not self._exists[segments.slots].all():
            for slot in segments.slots.tolist():
                self._channel(slot)
        last = segments.starts + segments.lengths - 1
        self._latest[segments.slots] = pixels[order[last]]
        self._latest_ns[segments.slots] = time_ns[last]
        self._latest_sequence[segments.slots] = sequence[last]
        repeats, frozen = self._repeats.scan(segments, pixels, order)
        frames = _Frames(slots, time_ns, sequence, frozen, order)
        if repeats.any():
            # The same frame again is no further evidence.
            frames = frames.take(frozen | ~repeats)
        waiting = frames if len(frames.slots) else None
        while waiting:
            if len(waiting.slots) != len(segments.rows):
                segments = Segments(waiting.slots)
            waiting = self._advance(waiting, segments, pixels, on_finding)

    def _advance(
        self, waiting: _Frames, whole: Segments, pixels: Floats, on_finding: OnFinding
    ) -> _Frames | None:
        """Take each sensor as far as its next fit, and return any frames after that."""
        rows, frames, segments, slots = self._rows, waiting, whole, whole.slots
        until_due = rows.due_count[slots] - rows.history.count[slots]
        if not whole.all_apart:
            reach = np.minimum(np.maximum(until_due, 1), self._stride[slots])
            self._stride[slots] = np.minimum(4 * self._stride[slots], self._most_frames)
            if (whole.lengths > reach).any():
                frames = waiting.take(whole.positions < whole.spread(reach))
                segments = Segments(frames.slots)
        in_plume = self._in_plume[slots]
        followed = np.flatnonzero(in_plume).tolist()
        plumes = {index: self._channels[slots[index]].plumes for index in followed}
        scan = scan_frames(rows, self._backend, segments, pixels, frames.rows, plumes)
        events = scan.fired | scan.leapt | (frames.frozen != self._frozen[segments.each])
        labels = scan.verdict.score > scan.verdict.threshold

        taken = segments.lengths.copy()
        eventful = taken >= np.minimum(until_due, _LONG_RUN)
        eventful |= segments.any(events | (frames.time_ns >= rows.due_ns[segments.each]))
        if not segments.single:
            self._pass_over(segments, ~eventful, scan, labels)
        for index in [0] if segments.single else np.flatnonzero(eventful | in_plume).tolist():
            start = int(segments.starts[index])
            end = start + int(taken[index])
            run = _Run(frames, pixels, scan, events, labels, scan.readings.get(index), start)
            if segments.single or eventful[index]:
                taken[index] = self._walk(run, end, on_finding) - start
            else:
                _follow(self._channels[slots[index]], run, slice(start, end), end, on_finding)
        if taken.sum() == len(waiting.slots):
            return None
        return waiting.take(whole.positions >= whole.spread(taken))

    def _pass_over(self, segments: Segments, quiet: Bools, scan: Scan, labels: Bools) -> None:
        """Add up the short runs in which nothing happens, all sensors at once."""
        lengths = segments.lengths * quiet
        for offset in range(int(lengths.max())):
            more = lengths > offset
            slots, at = segments.slots[more], segments.starts[more] + offset
            self._rows.cusums.add(slots, scan.sums[at])
            self._rows.history.add(slots, scan.departure[at])
            self.detections[slots] += labels[at] & self._judged[slots]

    def _walk(self, run: _Run, end: int, on_finding: OnFinding) -> int:
        """Show one sensor's channel the frames at which something happens or falls due.

        Returns the row after the last one taken. That is before `end` if the sensor was fitted.
        """
        rows, frames, scan, begin = self._rows, run.frames, run.scan, run.start
        slot = int(frames.slots[begin])
        channel = self._channels[slot]
        event = begin + int(run.events[begin:end].argmax())
        event = event if run.events[event] else end
        while begin < end:
            by_count = max(int(rows.due_count[slot] - rows.history.count[slot]) - 1, 0)
            by_time = int(frames.time_ns[begin:end].searchsorted(rows.due_ns[slot]))
            row = min(event, begin + by_count, begin + by_time)
            own = slice(begin, min(row + 1, end))
            rows.cusums.add_run(slot, scan.sums[own])
            rows.history.add_run(slot, scan.departure[own])
            self.detections[slot] += run.labels[begin:row].sum(axis=0) * self._judged[slot]
            if run.readings:
                _follow(channel, run, own, row, on_finding)
            if row == end:
                break
            self._frozen[slot] = frozen = bool(frames.frozen[row])
            stands = channel.see(run.frame(row), run.glance(row, frozen), on_finding)
            self._note_state(slot)
            self.detections[slot] += channel.labels(run.labels[row])
            begin = row + 1
            if row == event:
                self._stride[slot] = min(_FEWEST_FRAMES, self._most_frames)
            if row == event or not stands:
                return begin
        return end

    def triage(self, slots: Ints, pixels: Floats) -> list[int]:
        """The sensors whose frames, not yet processed, look like a new leak. Changes nothing."""
        if self._model.is_ftir or len(self._channels) < 2:
            return []
        new = show_new_gas(self._model, self._rows, slots, pixels) & ~self._in_plume[slots]
        return list(map(int, slots[new]))

    def end_standby(self, slot: int, on_finding: OnFinding) -> None:
        """Judge a sensor by the frames that it has sent, if it still waits for its first fit."""
        if self.on_standby[slot]:
            moment = int(self._latest_ns[slot]), int(self._latest_sequence[slot])
            self._channels[slot].end_standby(Frame(self._latest[slot], *moment), on_finding)
            self._note_state(slot)

    def _note_state(self, slot: int) -> None:
        channel = self._channels[slot]
        self._judged[slot], self._in_plume[slot] = channel.judgement.known, bool(channel.plumes)
        self.on_standby[slot] = channel.on_standby

    def readings(self, slots: Iterable[int]) -> list[dict[str, Any]]:
        """Each sensor's latest frame, judged alone."""
        found = []
        for slot in map(int, slots):
            channel, pixels = self._channel(slot), self._latest[slot]
            latest = judge_latest(channel, slot, pixels, self._rows, self._backend)
            found.append(
                {"sequence": int(self._latest_sequence[slot])}
                | latest.conditions()
                | {"gases": latest.describe(self._model.gases)}
            )
        return found

    def spectrum(self, slot: int) -> dict[str, Any] | None:
        """A sensor's latest frame beside its fit: transmittances, and each gas's absorbance."""
        channel = self._channel(slot)
        if not self._rows.history.count[slot]:
            return None
        return show_latest(channel, self._latest[slot], self._judge)

    def _start_afresh(self, slot: int, setup: Setup) -> None:
        self._channels[slot].start_afresh(setup)
        self._in_plume[slot] = self.on_standby[slot] = False

    def _channel(self, slot: int) -> Channel:
        if slot not in self._channels:
            if slot >= len(self._latest):
                count = min(8 * slot + 1, len(self._exists))
                self._latest = with_rows(self._latest, count)
                self._rows.reserve(count)
                self._repeats.reserve(count)
            schedule = Schedule(slot, len(self._model.gases), self._settings.false_alarm_days)
            self._channels[slot] = Channel(slot, self._judge, self._rows, self._plain, schedule)
            self._exists[slot] = True
        return self._channels[slot]


def _follow(channel: Channel, run: _Run, own: slice, seen: int, on_finding: OnFinding) -> None:
    """Report a plume as it passes its limits in these rows. The channel itself sees `seen`."""
    part = slice(own.start - run.start, own.stop - run.start)
    values = [zip(*(x[part].tolist() for x in gas[:4]), strict=True) for gas in run.readings or ()]
    moments = zip(run.frames.time_ns[own].tolist(), run.frames.sequence[own].tolist(), strict=True)
    for row, (moment, *now) in enumerate(zip(moments, *values, strict=True), own.start):
        passed = [plume.take(*gas) for plume, gas in zip(channel.plumes, now, strict=True)]
        if row < seen and (any(passed) or channel.schedule.report_is_due(moment[0])):
            channel.report(moment[0], moment[1], on_finding)
