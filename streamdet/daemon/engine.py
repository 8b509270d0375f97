"""Joins the stages. Read from the top, this is the path that a frame takes:

    sources -> intake -> ring buffer -> batch -> detector -> finding -> dispatcher

The sources read frames, and the intake numbers their sensors and steadies their time. The detector
turns a batch of them into findings, and the dispatcher turns those into alarms and status for the
journal and the outputs. All of that runs on one thread; whatever may block has its own.
"""

import math
import threading
import time
from collections.abc import Sequence
from functools import partial

from streamdet.daemon.batching import Batcher
from streamdet.daemon.config_file import ConfigFile
from streamdet.daemon.detection_stage import DetectionStage, Loaded
from streamdet.daemon.dispatcher import Dispatcher
from streamdet.daemon.evidence import Evidence
from streamdet.daemon.inputs import Inputs
from streamdet.daemon.intake import Intake
from streamdet.daemon.loop import Loop, Worker
from streamdet.daemon.memory import release_freed_memory
from streamdet.daemon.queries import Queries
from streamdet.daemon.readings import Readings
from streamdet.daemon.reception import Reception
from streamdet.daemon.references import ReferenceFolder
from streamdet.daemon.reload import Reloader
from streamdet.daemon.ring import Batch, Ring
from streamdet.daemon.supervisor import Supervisor
from streamdet.daemon.zeroing import Zeroing
from streamdet.detection.finding import Finding
from streamdet.messages import LEVELS, Alarm
from streamdet.model import Model
from streamdet.notify import Notifier
from streamdet.outputs.metrics import Counts, Snapshot
from streamdet.sources.source import SourceContext, SourceSpec
from streamdet.transport.security import secure_source

# However hard the sources press, detection gets this much time for each second spent on them.
_PROCESS_SHARE = 1 / 3
_UPKEEP_S, _RELEASE_S = 0.25, 10.0
# A sensor on standby is judged by what it has sent, once it has sent nothing for this long.
_PAUSE_S = 1.5
# How long a stop waits for the frames still in the buffer, and then for evidence to be written.
_LAST_FRAMES_S = 0.3
_LAST_EVIDENCE_S = 0.3


class Engine:
    """One daemon's stages, and the loop that drives them."""

    def __init__(
        self,
        loaded: Loaded,
        dispatcher: Dispatcher,
        supervisor: Supervisor,
        reread: ConfigFile,
    ) -> None:
        config, pixels = loaded.config, loaded.model.instrument.pixels
        self.loop, self.counts = Loop(), Counts()
        self._supervisor, self._notifier = supervisor, Notifier()

        # The path of a frame.
        self._ring = Ring(config.limits.buffer_for(config.limits.max_sensors, pixels), pixels)
        self._ring.capacity = config.limits.buffer_for(0, pixels)
        self._intake = Intake(
            self._ring,
            self.counts,
            max_sensors=config.limits.max_sensors,
            epoch_ns=lambda: time.time_ns() - time.monotonic_ns(),
            on_sensor=self._add_sensor,
            on_heard=dispatcher.source_heard,
            on_awaited=dispatcher.expect_source,
            on_queued=self._triage,
        )
        self._inputs = Inputs(config, self._intake, self.loop, dispatcher.set_reason)
        self._reception = Reception(self._intake, dispatcher, config.limits.max_age_s)
        self._detection = DetectionStage(loaded, dispatcher)
        self._dispatcher = dispatcher
        for socket in dispatcher.sockets:
            self.loop.watch(socket, dispatcher.serve)

        # Beside that path. A zeroing and a reload share a worker, so they take effect in order.
        files = Worker("the file worker", self.loop)
        folder = ReferenceFolder(config.state_path)
        self._zeroing = Zeroing(dispatcher, self._detection, self._intake, folder, files)
        self._reloader = Reloader(
            dispatcher, self._detection, self.counts, self._notifier, files, reread
        )
        self._readings = Readings(dispatcher, self._detection)
        Queries(dispatcher, self._detection, config.state_path, Worker("the log reader", self.loop))
        largest_batch = config.limits.batch_frames
        self._evidence = None
        if config.evidence.enabled:
            self._evidence = Evidence(
                config.evidence,
                config.state_path / "evidence",
                pixels,
                Worker("the evidence writer", self.loop),
                lambda ok: dispatcher.set_reason(None, "evidence_failed", not ok),
            )
            largest_batch = min(largest_batch, self._evidence.max_batch)

        self._batcher = Batcher(self._ring, largest_batch, config.limits.max_sensors)
        # Sensors on standby whose frames have stopped, and so would never end it.
        self._paused: list[int] = []
        self._finding: Finding | None = None
        self._fell_back = self._alarm_is_queued = False
        self._release_s = 0.0
        self._hang_timer = supervisor.watch(threading.current_thread(), config.limits.hang_s)
        self._watchdog_s = 0.0 if self._notifier.watchdog_interval_s else math.inf

    # From the sources to the ring buffer.

    def open(self, specs: Sequence[SourceSpec]) -> None:
        """Prepare the sources. They deliver to the intake whenever the loop turns."""
        loaded = self._detection.loaded
        context = SourceContext(
            model=lambda: self._detection.loaded.model,
            unit_check=_unit_check,
            state_dir=loaded.config.state_path,
            max_age_s=loaded.config.limits.max_age_s,
            pixels=loaded.model.instrument.pixels,
            max_message_bytes=loaded.config.limits.max_message_bytes,
            queue_messages=loaded.config.limits.queue_messages,
            hang_s=3 * loaded.config.limits.hang_s,
            secure=partial(secure_source, settings=loaded.config.security),
        )
        if any(spec.live for spec in specs):
            self._dispatcher.expect_sensors()
        self._inputs.open(specs, context)
        self._reception.audit(time.monotonic())

    def run(self) -> None:
        """Until a signal, or the end of the recordings if there is no other source."""
        supervisor, loop, ring = self._supervisor, self.loop, self._ring
        supervisor.started(lambda: loop.post(lambda: None))
        self._notifier.ready()
        upkeep_s = readings_s = 0.0
        while not supervisor.stopping and (ring or self._paused or not self._inputs.ended):
            now_s = time.monotonic()
            if now_s >= upkeep_s:
                upkeep_s = now_s + _UPKEEP_S
                self._upkeep(now_s)
            watchdog_s = self._show_life(now_s)
            if now_s >= readings_s:
                readings_s = self._readings.tick(now_s)
            dispatcher_s = self._dispatcher.tick(now_s, self._intake.last_seen_s)
            if supervisor.reload_wanted and not self._reloader.busy:
                supervisor.reload_wanted = False
                self._reloader.start()
            if ring:
                loop.turn(0)
                drained_s = time.monotonic()
                self._process_until(drained_s + _PROCESS_SHARE * (drained_s - now_s))
            elif self._paused:
                self._detection.detector.end_standby(self._paused.pop(), self._on_finding)
                loop.turn(0)
            else:
                loop.turn(min(upkeep_s, dispatcher_s, readings_s, watchdog_s) - now_s)
                self._process_until(0.0)
            if not ring and not self._paused and self._inputs.ended:
                self._find_paused(math.inf)
        self._notifier.stopping()
        self._process_until(time.monotonic() + _LAST_FRAMES_S)

    def _add_sensor(self, slot: int, sensor_id: int) -> None:
        """The intake has met a new sensor."""
        self._detection.add_sensor(slot, sensor_id)
        loaded = self._detection.loaded
        self._ring.capacity = loaded.config.limits.buffer_for(
            slot + 1, loaded.model.instrument.pixels
        )
        # Fitting a reference takes a while, and one message can bring a thousand new sensors.
        self._show_life(time.monotonic())

    def _triage(self, frames: Batch) -> None:
        """Let a new leak go ahead of a backlog."""
        if self._batcher.has_backlog and not self._inputs.replaying:
            self._batcher.hasten(self._detection.detector.triage(frames.slots, frames.pixels))

    # From the ring buffer, through the detector.

    def _process_until(self, deadline_s: float) -> None:
        """Process one batch if there is one, and more while there is time."""
        while self._ring:
            self._reception.audit_newcomers()
            self._process(self._batcher.take())
            self._inputs.after_batch()
            if time.monotonic() >= deadline_s:
                return

    def _process(self, batch: Batch) -> None:
        if self._evidence:
            if self._inputs.replaying and not self._supervisor.stopping:
                self._evidence.drain()
            self._evidence.record(batch)
        started_ns = time.monotonic_ns()
        self._detection.detector.process(
            batch.slots, batch.pixels, batch.time_ns, batch.sequence, self._on_finding
        )
        ended_ns = time.monotonic_ns()
        self._detection.processed_s[batch.slots] = ended_ns / 1e9
        if self._zeroing.gathering:
            self._zeroing.observe(batch)
        self._account(batch, ended_ns, (ended_ns - started_ns) / 1e9)

    # From a finding to an alarm.

    def _on_finding(self, finding: Finding) -> int | None:
        self._finding = finding
        offset_ns = self._intake.clock_offset_ns(finding.slot, finding.time_ns)
        wanted_ns = self._dispatcher.on_finding(finding, offset_ns)
        if self._alarm_is_queued:
            self._alarm_is_queued = False
            # ZeroMQ's sending thread may be waiting for this core, and a fit may come next.
            time.sleep(0)
        return wanted_ns

    def on_alarm(self, alarm: Alarm, slot: int | None) -> None:
        """The dispatcher has published a change."""
        rose = LEVELS.index(alarm.level) > LEVELS.index(alarm.previous)
        self._alarm_is_queued |= rose and not self._ring and not self._inputs.replaying
        if rose and self._evidence and (finding := self._finding) and finding.slot == slot:
            sensor_id = self._intake.sensor_ids[slot]
            offset_ns = self._intake.clock_offset_ns(slot, finding.time_ns)
            self._evidence.trigger(
                alarm.id, slot, sensor_id, finding.time_ns, time.monotonic(), offset_ns
            )

    # Between batches.

    def _account(self, batch: Batch, ended_ns: int, took_s: float) -> None:
        """Count a batch, and size the next by its cost."""
        counts, size = self.counts, len(batch)
        counts.processed += size
        counts.latency.observe_all((ended_ns - batch.arrival_ns) / 1e9)
        counts.inference.observe(took_s)
        counts.batch_size.observe(size)
        self._batcher.took(size, took_s, replaying=self._inputs.replaying)

    def _upkeep(self, now_s: float) -> None:
        self._inputs.tick(now_s)
        self._ring.shrink()
        if now_s >= self._release_s:
            self._release_s = now_s + _RELEASE_S
            release_freed_memory()
        self._reception.audit(now_s)
        self._zeroing.tick(now_s)
        # A replay goes by its frames, not by how fast this computer is.
        if not self._inputs.replaying:
            self._find_paused(now_s - _PAUSE_S)
            if self._evidence:
                self._evidence.tick(now_s)
        loaded = self._detection.loaded
        self._dispatcher.info.update(loaded.build)
        if loaded.backend.fell_back != self._fell_back:
            self._fell_back = loaded.backend.fell_back
            self._dispatcher.set_reason(None, "gpu_fallback", self._fell_back)

    def _find_paused(self, since_s: float) -> None:
        waiting = self._detection.detector.on_standby & (self._intake.last_seen_s < since_s)
        self._paused = waiting.nonzero()[0][::-1].tolist()

    def _show_life(self, now_s: float) -> float:
        """Reassure the supervisor and systemd. Returns when the latter must next hear from us."""
        self._hang_timer.quiet_s = 0.0
        if now_s >= self._watchdog_s:
            self._watchdog_s = now_s + (self._notifier.watchdog_interval_s or 0.0)
            self._notifier.watchdog()
        return self._watchdog_s

    def snapshot(self) -> Snapshot:
        self._reception.audit(time.monotonic())
        return Snapshot(
            counts=self.counts.copy(),
            buffered=len(self._ring),
            capacity=self._ring.capacity,
            build=self._detection.loaded.build,
            gases=self._detection.loaded.model.gases,
            detections=self._detection.detections,
            journal_ok=self._dispatcher.journal_ok,
            mqtt_connected=self._dispatcher.mqtt_connected,
        )

    def close(self) -> None:
        self._inputs.close()
        self._zeroing.close()
        if self._evidence:
            self._evidence.close(_LAST_EVIDENCE_S if self._supervisor.stopping else 60.0)
        self.loop.close()


def _unit_check(model: Model) -> object:
    # Only a daemon that reads files pays for this import.
    from streamdet.offline.check import BandCheck

    return BandCheck(model)
