"""The daemon's metrics. The loop adds to plain numbers, which are read only when scraped."""

import copy
import time
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import accumulate
from math import isfinite

import numpy as np
from prometheus_client import CollectorRegistry, Metric, ProcessCollector, generate_latest
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, HistogramMetricFamily
from prometheus_client.registry import Collector

from streamdet.alarms.sensor import Sensor, SensorView
from streamdet.arrays import Floats, Ints
from streamdet.messages import LEVELS, STATUSES, Alarm
from streamdet.outputs.output import Output, OutputContext

# How often an alarm has entered each level, by sensor name, gas and level.
_Raised = Counter[tuple[str, str, str]]

DROP_REASONS = (
    "overflow",
    "duplicate",
    "not_finite",
    "pixel_count",
    "flags",
    "sensor_limit",
    "id_conflict",
)
_SECONDS = (1e-4, 2.5e-4, 5e-4, 1e-3, 2.5e-3, 5e-3, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 10)

# Name without the prefix: (type, help).
_SENSOR_METRICS = {
    "detections_total": ("counter", "Frames that the networks label positive."),
    "alarms_total": ("counter", "Times that an alarm has entered each level."),
    "alarm_level": ("gauge", "0 clear, 1 detected, 2 low, 3 high."),
    "alarm_shelved": ("gauge", "1 while an alarm is shelved; absent otherwise."),
    "concentration_ppm": ("gauge", "Mean since the gas last changed; NaN where it is unknown."),
    "limit_ppm": ("gauge", "The configured limits."),
    "sensor_status": ("gauge", "1 for the sensor's NAMUR NE 107 status, 0 for the others."),
    "snr_db": ("gauge", "Signal to noise of one frame; NaN without a usable spectrum."),
    "residual_ratio": ("gauge", "What the fit leaves, as a multiple of the noise."),
    "alarm_ambiguous": ("gauge", "1 while a vapour fits as well as the gas; absent otherwise."),
    "average_ppm": ("gauge", "The time-weighted averages of a gas that has a limit on one."),
    "candidate_ppm": ("gauge", "What an unknown absorber may be; absent while there is none."),
    "sensor_reason": ("gauge", "1 for each reason that the status is not ok; absent otherwise."),
    "temperature_kelvin": ("gauge", "Of the gas in the cell; NaN where it is unknown."),
    "pressure_atm": ("gauge", "Of the gas in the cell; NaN where it is unknown."),
    "light_ratio": ("gauge", "The light, as a fraction of that at the sensor's zero."),
    "zero_age_seconds": ("gauge", "Time since the sensor was zeroed; absent if it never was."),
}
# The metrics that are a finding's fields.
_FROM_FINDING = {
    "snr_db": "snr_db",
    "residual_ratio": "residual",
    "temperature_kelvin": "temperature_k",
    "pressure_atm": "pressure_atm",
    "light_ratio": "light",
}
# The scraping thread lets go of the interpreter this often, for long enough that the loop can
# catch up. Otherwise the loop would wait out a 5 ms time slice after every system call.
_SENSORS_AT_A_TIME = 16
_PAUSE_S = 0.008


class Histogram:
    """Collects whole arrays of observations, and bins them only now and then."""

    def __init__(self, bounds: Sequence[float]) -> None:
        self.bounds = tuple(map(float, bounds))
        self.buckets = np.zeros(len(bounds) + 1, np.int64)
        self.total = 0.0
        self._values = np.empty(4096)
        self._waiting = 0

    def observe(self, value: float) -> None:
        self._values[self._reserve(1)] = value

    def observe_all(self, values: Floats) -> None:
        """Takes up to 4,096 values."""
        self._values[self._reserve(len(values))] = values

    def settle(self) -> None:
        """Bring `buckets` and `total` up to date."""
        values, self._waiting = self._values[: self._waiting], 0
        self.buckets += np.bincount(np.searchsorted(self.bounds, values), None, len(self.buckets))
        self.total += float(values.sum())

    def _reserve(self, count: int) -> slice:
        if self._waiting + count > len(self._values):
            self.settle()
        self._waiting += count
        return slice(self._waiting - count, self._waiting)


@dataclass(slots=True)
class Counts:
    """Everything that is counted as it happens. Only the loop's thread touches it."""

    received: int = 0
    processed: int = 0
    dropped: Counter[str] = field(default_factory=lambda: Counter(dict.fromkeys(DROP_REASONS, 0)))
    missed: int = 0
    decode_errors: int = 0
    reconnects: int = 0
    restarts: int = 0
    clock_steps: int = 0
    reloads: dict[str, int] = field(default_factory=lambda: {"ok": 0, "failed": 0})
    latency: Histogram = field(default_factory=lambda: Histogram(_SECONDS))
    inference: Histogram = field(default_factory=lambda: Histogram(_SECONDS))
    batch_size: Histogram = field(default_factory=lambda: Histogram([2**n for n in range(11)]))

    def copy(self) -> "Counts":
        """A copy that another thread may read."""
        counts = copy.copy(self)
        counts.dropped, counts.reloads = self.dropped.copy(), self.reloads.copy()
        for name in ("latency", "inference", "batch_size"):
            getattr(self, name).settle()
            setattr(counts, name, copy.deepcopy(getattr(self, name)))
        return counts


@dataclass(frozen=True, eq=False)
class Snapshot(Collector):
    """The daemon between two batches, when the frame counts add up exactly."""

    counts: Counts
    buffered: int
    capacity: int
    build: Mapping[str, str]
    gases: Sequence[str]
    # By slot and gas.
    detections: Ints
    journal_ok: bool
    mqtt_connected: bool | None

    def collect(self) -> Iterator[Metric]:
        counts = self.counts
        for name, value, text in (
            ("frames_received", counts.received, "Intact frames: processed + dropped + buffered."),
            ("frames_processed", counts.processed, "Frames that went through the detector."),
            ("frames_missed", counts.missed, "Frames that never came, by their sequence numbers."),
            ("decode_errors", counts.decode_errors, "Stretches of bytes that were no frame."),
            ("source_reconnects", counts.reconnects, "Times that a lost source came back."),
            ("sender_restarts", counts.restarts, "Times that a sequence started afresh."),
            ("clock_steps", counts.clock_steps, "Jumps of a sender's clock."),
        ):
            yield CounterMetricFamily(f"streamdet_{name}", text, value)
        for name, label, values, text in (
            ("frames_dropped", "reason", counts.dropped, "Frames received and not processed."),
            ("reloads", "result", counts.reloads, "Reloads of the configuration and the model."),
        ):
            family = CounterMetricFamily(f"streamdet_{name}", text, labels=[label])
            for key, value in values.items():
                family.add_metric([key], value)
            yield family
        for name, histogram, text in (
            ("latency_seconds", counts.latency, "From a frame's arrival to the decision on it."),
            ("inference_seconds", counts.inference, "Detection and alarm logic for one batch."),
            ("batch_size", counts.batch_size, "Frames in a batch."),
        ):
            edges = [*map(str, histogram.bounds), "+Inf"]
            buckets = list(zip(edges, accumulate(histogram.buckets.tolist()), strict=True))
            yield HistogramMetricFamily(f"streamdet_{name}", text, buckets, histogram.total)
        for name, level, text in (
            ("frames_buffered", self.buffered, "Frames waiting in the ring buffer."),
            ("buffer_fill_ratio", self.buffered / self.capacity, "How full the ring buffer is."),
            ("journal_ok", self.journal_ok, "1 while the alarm journal is whole and writable."),
            ("mqtt_connected", self.mqtt_connected, "1 while connected to the MQTT broker."),
        ):
            if level is not None:
                yield GaugeMetricFamily(f"streamdet_{name}", text, level)
        build = GaugeMetricFamily("streamdet_build_info", "Always 1.", labels=list(self.build))
        build.add_metric(list(self.build.values()), 1)
        yield build


class MetricsOutput(Output):
    """Counts alarm changes as they come. All else about the sensors is read when scraped."""

    def __init__(self, context: OutputContext) -> None:
        self._annunciator = context.annunciator
        self._raised: _Raised = Counter()

    def on_alarm(self, sensor: Sensor, alarm: Alarm, payload: bytes) -> None:
        if alarm.level != alarm.previous:
            self._raised[alarm.sensor, alarm.gas, alarm.level] += 1

    def render(self, snapshot: Snapshot) -> list[bytes]:
        """The answer to a scrape, in pieces, which spares a copy. Safe from any thread."""
        views = (sensor.view() for sensor in self._annunciator.visible())
        return _render(snapshot, views, self._raised)


def _render(snapshot: Snapshot, sensors: Iterable[SensorView], raised: _Raised) -> list[bytes]:
    """Everything, in Prometheus's text format.

    A thousand sensors make 70,000 series. Those are written here directly, because
    prometheus-client would hold the interpreter for most of a second over them.
    """
    registry = CollectorRegistry()
    registry.register(snapshot)
    ProcessCollector(registry=registry)
    blocks = {
        name: [f"# HELP streamdet_{name} {text}\n# TYPE streamdet_{name} {kind}\n".encode()]
        for name, (kind, text) in _SENSOR_METRICS.items()
    }
    gases = [(gas, f'gas="{_escape(gas)}"') for gas in snapshot.gases]
    for index, view in enumerate(sensors, 1):
        for name, samples in _samples(snapshot, view, gases, raised):
            if samples:
                start = f'streamdet_{name}{{sensor="{_escape(view.name)}"'
                blocks[name].append((start + f"\n{start}".join(samples) + "\n").encode())
        if index % _SENSORS_AT_A_TIME == 0:
            time.sleep(_PAUSE_S)
    return [generate_latest(registry), *(piece for block in blocks.values() for piece in block)]


def _samples(
    snapshot: Snapshot, view: SensorView, gases: list[tuple[str, str]], raised: _Raised
) -> Iterator[tuple[str, list[str]]]:
    """Each metric's lines for one sensor, from after the `sensor` label."""
    yield "sensor_status", [f',status="{s}"}} {int(s == view.status)}' for s in STATUSES]
    if view.source:
        return
    finding, concentrations = view.finding, view.ppm
    yield "sensor_reason", [f',reason="{_escape(reason)}"}} 1' for reason in view.reasons]
    for name, attribute in _FROM_FINDING.items():
        yield name, [f"}} {_number(getattr(finding, attribute, None))}"]
    if view.zero_time_ns is not None:
        yield "zero_age_seconds", [f"}} {max(time.time_ns() - view.zero_time_ns, 0) // 10**9}"]
    vapours = finding.candidates if finding else ()
    yield "candidate_ppm", [f',name="{_escape(c.name)}"}} {_number(c.ppm)}' for c in vapours]
    known = view.slot is not None and view.slot < len(snapshot.detections)
    detections = snapshot.detections[view.slot].tolist() if known else [0] * len(gases)
    alarms = view.alarms
    positives, totals, levels, shelved, ppm, limits = [], [], [], [], [], []
    doubted, averages = [], []
    for (gas, label), detected in zip(gases, detections, strict=True):
        alarm = alarms.get(gas)
        positives.append(f",{label}}} {detected}")
        ppm.append(f",{label}}} {_number(concentrations.get(gas))}")
        levels.append(f",{label}}} {LEVELS.index(alarm.level) if alarm else 0}")
        if alarm and alarm.shelved_until:
            shelved.append(f",{label}}} 1")
        if alarm and alarm.ambiguous:
            doubted.append(f",{label}}} 1")
        if mean := view.averages.get(gas):
            averages.append(f',{label},average="15min"}} {mean.ppm_15min}')
            averages.append(f',{label},average="8h"}} {mean.ppm_8h}')
        for level in LEVELS[1:]:
            totals.append(f',{label},level="{level}"}} {raised.get((view.name, gas, level), 0)}')
        for limit in view.rules[gas].limits if gas in view.rules else ():
            limits.append(f',{label},level="{limit.level}",average="{limit.kind}"}} {limit.ppm}')
    yield "detections_total", positives
    yield "alarms_total", totals
    yield "alarm_level", levels
    yield "alarm_shelved", shelved
    yield "concentration_ppm", ppm
    yield "limit_ppm", limits
    yield "alarm_ambiguous", doubted
    yield "average_ppm", averages


def _number(value: float | None) -> str:
    return f"{value:.6g}" if value is not None and isfinite(value) else "NaN"


def _escape(text: str) -> str:
    return text.replace("\\", r"\\").replace("\n", r"\n").replace('"', r"\"")
